# Commands written for the second release (commit af60cb2), which printed release_2.sh.out.
# Of standard error it shows only how many warnings there were. The scores of `match` are estimates
# that a release may improve, so they are masked.
run() {
    echo "\$ lshdb $*"
    lshdb "$@" 2> errors.log
    echo "exit $?, $(grep -c '^warning' errors.log) warnings"
}
unscored() { sed -E 's/(0\.[0-9]+|1\.0)/SCORE/'; }

cat > docs.jsonl <<'END'
{"id": "a", "text": "The committee met on Monday and approved the new budget for the café.", "year": 2020}
{"id": "b", "text": "Rain is expected in the north, with snow on the hills.", "year": 2021}
{"id": "c", "text": "The Committee met on Monday, and approved the new budget for the café today!", "year": 2022}
{"id": "d", "text": "Intro to C++", "year": 2022}
{"id": "e", "text": "Intro to C#", "year": 2023}
END
run load docs.lshdb docs.jsonl --tokenizer word:2+symbols+fold --meta-field year --key-prefix doc-
run search docs.lshdb --text "budget for the cafe" --show --where year=2022 --json
run search docs.lshdb --text "intro to the north" --weights idf --where-any year=2021 --where-any year=2023 --meta
run get docs.lshdb doc-b doc-d --text
run export docs.lshdb
run migrate docs.lshdb
run dedup docs.lshdb --only drop

printf 'user;item;stars\nann;tea;5\nann;jam;4\nbob;tea;3\n' > likes.csv
run peek likes.csv -n 1
run peek docs.jsonl -n 1 --number-rows --json

run dedup docs.jsonl --on text -o clean.jsonl.gz --dropped dropped.csv --report report.html
gzip -dc clean.jsonl.gz | cut -c 1-11
cat dropped.csv
run dedup docs.jsonl --on text --keep max:year --threshold 0.7 -o kept.parquet --dropped dropped.jsonl
cat dropped.jsonl
printf 'id,text\nn,"Rain is expected in the north, with snow on the hills"\no,Trains to Bergen\n' > today.csv
run dedup today.csv --against docs.lshdb --add -o -
run get docs.lshdb o --text
printf '{"question": "approved the new budget", "answer": "yes"}\n' > test.jsonl
run dedup kept.parquet --on text --containing test.jsonl --containing-on question -o safe.csv
cat safe.csv
printf 'name,street,amount\nAnn,1 High St,5\nAnn,1 High St,6\nann,1 high st.,5\n' > payments.csv
run dedup payments.csv -o -
run dedup payments.csv --loose --threshold 0.5 --keep last -o -
printf '{"text": "One two three"}\n{broken\n{"text": "one, two, three"}\n' > bad.jsonl
run dedup bad.jsonl -o good.jsonl
run dedup - --skip-bad -o - < bad.jsonl
run dedup docs.jsonl -o docs.jsonl

printf 'id,name,city\n1,José Núñez,Lima\n2,Ann Lee,Leeds\n3,Bo Chan,York\n' > ours.csv
printf 'id,person,town\n7,"LEE, Ann",Leeds\n8,Jose Nunez,LIMA\n' > theirs.csv
run match ours.csv theirs.csv --on name=person --block city=town -k 2 | unscored
run match ours.csv theirs.csv -o pairs.jsonl --one-to-one --unmatched rest.csv --report pairs.html
unscored < pairs.jsonl
cat rest.csv
printf 'id,name\n1,Acme Tools Ltd\n2,Zenith Foods\n3,ACME TOOLS LTD.\n4,Acme Tool Ltd\n' > firms.csv
run match firms.csv | unscored
run match ours.csv missing.csv

mkdir tables
printf 'state,murders\nOhio,7.3\nUtah,3.2\nIowa,2.2\n' > tables/crime.csv
printf 'name;state\nZion;Utah\nAcadia;Maine\n' > tables/parks.csv
printf 'city,state\nProvo,UTAH\nAkron,OHIO\nGuam,n/a\n' > my.csv
run joins tables my.csv --column state
run joins tables my.csv -k 1 --index lake.lshdb --json

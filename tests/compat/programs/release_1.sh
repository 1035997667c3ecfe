# Commands written for the first release (commit 38c373a), which printed release_1.sh.out.
run() { echo "\$ lshdb $*"; lshdb "$@"; echo "exit $?"; }

printf 'id,items\nann,tea milk jam\nbob,tea eggs\ncy,coffee\n' > shop.csv
run load shop.lshdb shop.csv
run search shop.lshdb tea jam
run search shop.lshdb --key ann --metric jaccard --threshold 0.2 --method exact --csv
run add shop.lshdb cy tea jam
run discard shop.lshdb ann milk
run delete shop.lshdb bob nobody
printf 'put dee tea 7\n{"op": "put", "key": 5, "elements": ["tea"], "meta": {"year": 1999}}\n' |
    run apply shop.lshdb --batch 1
run search shop.lshdb tea --where year=1999 --meta --json
run get shop.lshdb dee 5
run pairs shop.lshdb --threshold 0.5
run clusters shop.lshdb --threshold 0.5 --json
run reindex shop.lshdb --alsh off --minhash 2x16
run search shop.lshdb tea --method alsh
run backup shop.lshdb copy.lshdb
run compact copy.lshdb
run check copy.lshdb --json
run export copy.lshdb
run search missing.lshdb tea

mkdir tables
printf 'state,murders\nOhio,7.3\nUtah,3.2\nIowa,2.2\n' > tables/crime.csv
printf 'park;where\nZion;Utah\nAcadia;Maine\n' > tables/parks.csv
printf 'city,state\nProvo,Utah\nAkron,Ohio\n' > my.csv
run load lake.lshdb tables/ --format columns
run search lake.lshdb --queries my.csv --column state

cat > docs.jsonl <<'END'
{"id": "a", "text": "The committee met on Monday and approved the new budget."}
{"id": "b", "text": "Rain is expected in the north.", "meta": {"desk": "weather"}}
{"id": "c", "text": "The Committee met on Monday, and approved the budget!"}
END
gzip docs.jsonl
run load docs.lshdb docs.jsonl.gz
run dedup docs.lshdb --threshold 0.8 --csv
run dedup docs.lshdb --only drop --json
run search docs.lshdb --text "approved the new budget" -k 1
run get docs.lshdb b --csv
lshdb export docs.lshdb > exported.jsonl
python -c 'import json; print([json.loads(line)["elements"] for line in open("exported.jsonl")])'
run load again.lshdb exported.jsonl --tokenizer word:1
run search again.lshdb --text "rain in the south" --meta --json

printf 'id,title,authors\n1,Fast set joins,Ann Lee\n2,Sorting on tapes,Bo Chan\n' > ours.csv
printf 'id,reference\nx,"Chan, B.: Sorting on Tapes"\ny,"Lee, Fast Set-Joins"\n' > theirs.csv
run load papers.lshdb ours.csv
run search papers.lshdb --queries theirs.csv -k 1
run load titles.lshdb ours.csv --key-field 1 --text-field title --meta-field authors --tokenizer char:4
run search titles.lshdb --text "sorted tapes" --meta

printf 'tea milk\ntea\njam bread tea\n' > baskets.txt
printf 'user,item\n1,tea\n2,jam\n1,jam\n' > bought.csv
printf '# undirected\n1 2\n1 3\n2 3\n' > graph.txt
printf '+1 1:0.5 3:1\n-1 2:1 3:0\n' > points.svm
run load mixed.lshdb baskets.txt bought.csv points.svm
run export mixed.lshdb
run load graph.lshdb graph.txt --format edges
run export graph.lshdb

printf '{"key": "a", "elements": [1]}\n{"key": "b", "elements": [0.5]}\n{"key": "a", "elements": [2]}\n' > bad.jsonl
run load bad.lshdb bad.jsonl
run load bad.lshdb bad.jsonl --skip-bad --repeats merge --batch 1 --no-compact
run export bad.lshdb
printf 'Report\nname|tags\nJos\351|a;b\n' |
    run load odd.lshdb - --encoding latin-1 --header 2 --delimiter '|' --separator ';' --key-field name --elements-field tags
run export odd.lshdb

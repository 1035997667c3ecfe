"""Groups a table of people with splink, by a model written for its columns.

It imports nothing of lshdb, so that it can run in an environment of its own:

    python benchmarks/splink_peer.py PEOPLE.csv OUT.csv

OUT has a `threshold` of match probability, a `cluster_id` and an `id` on each line.
"""

import csv
import logging
import sys
from pathlib import Path

import duckdb
import splink.comparison_library as compare
from splink import DuckDBAPI, Linker, SettingsCreator, block_on

THRESHOLDS = (0.5, 0.9, 0.99)


def model(columns):
    """Returns the settings for the columns that the table has."""
    exact = [name for name in ("city", "birth_place", "occupation", "gender") if name in columns]
    comparisons = [
        compare.NameComparison("first_name"),
        compare.NameComparison("surname"),
        compare.DateOfBirthComparison("dob", input_is_string=True),
        *(compare.ExactMatch(name).configure(term_frequency_adjustments=True) for name in exact),
    ]
    if "email" in columns:
        comparisons.append(compare.EmailComparison("email"))
    if "postcode_fake" in columns:
        comparisons.append(compare.PostcodeComparison("postcode_fake"))
    blocks = {"first_name", "surname", "dob", "email", "postcode_fake"}.intersection(columns)
    return SettingsCreator(
        link_type="dedupe_only",
        unique_id_column_name="id",
        comparisons=comparisons,
        blocking_rules_to_generate_predictions=[block_on(name) for name in sorted(blocks)],
    )


def main(source, target):
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    people = connection.read_csv(source, all_varchar=True)
    people.create("people")
    api = DuckDBAPI(connection)
    if hasattr(api, "register"):  # splink 5
        linker = Linker(api.register("people"), model(people.columns))
    else:
        linker = Linker("people", model(people.columns), api)
    logging.getLogger("splink").setLevel(logging.ERROR)
    sure = [block_on("first_name", "surname", "dob")]
    linker.training.estimate_probability_two_random_records_match(sure, recall=0.4)
    linker.training.estimate_u_using_random_sampling(max_pairs=1e6, seed=1)
    for rule in (block_on("first_name", "surname"), block_on("dob")):
        linker.training.estimate_parameters_using_expectation_maximisation(rule)
    pairs = linker.inference.predict(threshold_match_probability=THRESHOLDS[0])
    with Path(target).open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["threshold", "cluster_id", "id"])
        for threshold in THRESHOLDS:
            clusters = linker.clustering.cluster_pairwise_predictions_at_threshold(pairs, threshold)
            rows = clusters.as_duckdbpyrelation().select("cluster_id, id").fetchall()
            writer.writerows((threshold, *row) for row in rows)


if __name__ == "__main__":
    main(*sys.argv[1:])

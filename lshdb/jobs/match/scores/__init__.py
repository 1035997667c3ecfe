"""Finding each record's likely partners, and scoring them.

scoring         the `Scorer`, which joins the parts below
copies          folds the records that are equal, so that each is searched for once
vectors         turns records into TF-IDF vectors
candidates      searches a temporary index for each record's likely partners
column_weights  estimates how much each column tells, without labels
words           compares two records word by word, for the evidence against a pair
pairs           holds scored pairs
"""

"""Sketches of sets and matrices, usable without an index. See docs/sketches.md."""

from lshdb.sketch.asymmetric import AsymmetricMinHasher
from lshdb.sketch.bbit import BBitSignature
from lshdb.sketch.buffered import BufferedMinHash
from lshdb.sketch.family import band_recall
from lshdb.sketch.features import FeatureChange, FeatureHasher, FeatureSketch
from lshdb.sketch.minhash import MinHasher
from lshdb.sketch.onepermutation import OnePermutationHasher
from lshdb.sketch.permutation import PermutationMinHash
from lshdb.sketch.signature import Signature
from lshdb.sketch.theory import choose_bands, rho
from lshdb.sketch.weighted import WeightedMinHasher

__all__ = [
    "AsymmetricMinHasher",
    "BBitSignature",
    "BufferedMinHash",
    "FeatureChange",
    "FeatureHasher",
    "FeatureSketch",
    "MinHasher",
    "OnePermutationHasher",
    "PermutationMinHash",
    "Signature",
    "WeightedMinHasher",
    "band_recall",
    "choose_bands",
    "rho",
]

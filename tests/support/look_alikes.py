"""Texts that look alike to a bag of words, and are no duplicates."""

DIFFERENT = [
    ("Flights from Oslo to Rome", "Flights from Rome to Oslo"),
    ("Convert 1.5 kg", "Convert 5.1 kg"),
    ("2024-03-05", "2024-05-03"),
    ("Solve x + 3 = 7", "Solve x - 3 = 7"),
    ("Intro to C++", "Intro to C#"),
    ("Service was 👍", "Service was 👎"),
    ("if a < b: return a", "if a > b: return a"),
    ("มาเลเซีย", "โซมาเลีย"),
    ("ມາເລເຊຍ", "ໂຊມາເລຍ"),
    ("អៀរឡង់", "អ៊ីស្លង់"),
    ("အီရန်", "အီရတ်"),
    ("It is -5 outside", "It is 5 outside"),
    ("???", "!!!"),
]

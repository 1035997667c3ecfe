"""Pairs of generated tables that describe the same things in different, faulty ways.

Names and places are drawn from Faker's lists, by their frequency where it gives one. Each kind
has look-alikes that are different things: a household, a chain's branches, an album's songs.
"""

import random
from itertools import accumulate
from string import ascii_lowercase

from faker.providers.address.en_US import Provider as Places
from faker.providers.lorem.en_US import Provider as Lorem
from faker.providers.person.en_US import Provider as Persons

SHORT = {
    "Street": "St", "Road": "Rd", "Avenue": "Ave", "Drive": "Dr", "Lane": "Ln", "Court": "Ct",
    "Boulevard": "Blvd", "North": "N", "South": "S", "East": "E", "West": "W", "and": "&",
    "Incorporated": "Inc.", "Limited": "Ltd", "Corporation": "Corp.", "Company": "Co.",
    "International": "Intl", "Technologies": "Tech", "Brothers": "Bros",
}  # fmt: skip
STREETS = ["Street", "Road", "Avenue", "Drive", "Lane", "Court", "Boulevard"]
TRADES = ["Technologies", "Holdings", "Foods", "Logistics", "International", "Brothers", "Energy"]
FORMS = ["Incorporated", "Limited", "Corporation", "Company", "LLC"]
CUISINES = ["Italian", "French", "Thai", "Mexican", "Seafood", "American", "Chinese", "Indian"]
GENRES = ["Pop", "Rock", "Country", "Hip-Hop", "Dance", "Jazz"]


class Maker:
    """Each kind's method gives the clean rows of a few look-alikes, and the faulty row of each."""

    def __init__(self, seed, count):
        self.random = random.Random(seed)
        self.pick, self.number = self.random.choice, self.random.randint
        self.first = self._drawing(Persons.first_names)
        self.last = self._drawing(Persons.last_names)
        words = [word.title() for word in Lorem.word_list]
        self.random.shuffle(words)
        self.word = self._drawing({word: 1 / rank for rank, word in enumerate(words, 10)})
        towns = [
            (self.last() + self.pick(Places.city_suffixes), self.pick(Places.states_abbr))
            for _ in range(10 + count // 100)
        ]
        self.town = self._drawing(
            {(*town, self.number(100, 999)): 1 / rank for rank, town in enumerate(towns, 3)}
        )

    def _drawing(self, weights):
        items, sums = list(weights), list(accumulate(weights.values()))
        return lambda: self.random.choices(items, cum_weights=sums)[0]

    def chance(self, share):
        return self.random.random() < share

    def few(self):
        return range(self.pick([1, 1, 1, 2, 3]))

    def typed(self, text, missing=0.0):
        """The text as someone else would have entered it."""
        if self.chance(missing):
            return ""
        if self.chance(0.6):
            text = " ".join(SHORT.get(word, word) for word in text.split())
        while len(text) > 3 and self.chance(0.25):
            at = self.number(0, len(text) - 2)
            other = self.pick("0123456789" if text[at].isdigit() else ascii_lowercase)
            pair = text[at : at + 2]
            slip = self.pick([pair[1], pair[::-1], other + pair[1], other + pair])
            text = text[:at] + slip + text[at + 2 :]
        return text.upper() if self.chance(0.2) else text

    def place(self):
        town, state, code = self.town()
        side = self.pick(["North ", "South ", "East ", "West ", *[""] * 12])
        road = f"{side}{self.pick([self.last, self.word])()} {self.pick(STREETS)}"
        house = self.number(1, self.pick([99, 999, 9999]))
        return f"{house} {road}", town, state, f"{code}{self.number(0, 20):02}"

    def contacts(self):
        """Names and addresses."""
        last, (street, town, state, code) = self.last(), self.place()
        for _ in self.few():
            first = self.first()
            name = self.pick([f"{first} {last}"] * 3 + [f"{last}, {first}"])
            address = f"{self.typed(street)}, {self.typed(town, 0.1)} {self.typed(code, 0.2)}"
            yield (
                {"name": f"{first} {last}", "address": f"{street}, {town}, {state} {code}"},
                {"name": self.typed(name), "address": address},
            )

    def people(self):
        last, (street, town, _, _) = self.last(), self.place()
        for _ in self.few():
            first = self.first()
            year, month, day = self.number(1940, 2005), self.number(1, 12), self.number(1, 28)
            given = f"{first[0]}." if self.chance(0.15) else self.typed(first)
            moved = self.place()[0] if self.chance(0.15) else street
            yield (
                {"first": first, "last": last, "born": f"{year}-{month:02}-{day:02}"}
                | {"street": street, "town": town, "balance": f"{self.number(0, 10**6) / 100}"},
                {"name": f"{self.typed(last)}, {given}", "address": self.typed(moved, 0.1)}
                | {"city": self.typed(town, 0.1)}
                | {"dob": "" if self.chance(0.2) else f"{month}/{day}/{year}"}
                | {"token": f"{self.random.getrandbits(64):016x}"},
            )

    def addresses(self):
        street, town, state, code = self.place()
        house, road = street.split(" ", 1)
        flats = self.chance(0.5)
        for number in self.few():
            line = f"{int(house) + 2 * number} {road}"
            if flats:
                line = f"Flat {number} {street}" if number else street
            whole = f"{self.typed(line)} {self.typed(town, 0.2)} {self.typed(code, 0.4)}"
            yield {"street": line, "town": town, "state": state, "zip": code}, {"address": whole}

    def companies(self):
        stem = self.pick([self.last(), self.word(), f"{self.last()} and"]) + f" {self.last()}"
        for trade in self.random.sample(TRADES, len(self.few())):
            form = self.pick(FORMS)
            name = self.pick(["", "", "", "The "]) + f"{stem} {trade} " + self.pick([form, ""])
            yield {"company": f"{stem} {trade} {form}"}, {"supplier": self.typed(name.strip())}

    def restaurants(self):
        name = self.pick([f"{self.first()}'s", f"{self.word()} {self.word()}", self.last()])
        kind, cuisine = self.pick(["Cafe", "Grill", "Bistro", "Kitchen"]), self.pick(CUISINES)
        for _ in self.few():
            street, town, _, code = self.place()
            phone = code[:3], self.number(200, 999), self.number(1000, 9999)
            near = f" near {self.place()[0].split(' ', 1)[1]}" if self.chance(0.3) else ""
            yield (
                {"name": f"{name} {kind}", "addr": street, "city": town}
                | {"phone": "{}/{}-{}".format(*phone), "type": cuisine},
                {"name": self.typed(self.pick([name, f"{name} {kind}", f"{kind} {name}"]))}
                | {"addr": self.typed(street + near, 0.15), "city": self.typed(town, 0.1)}
                | {"phone": "" if self.chance(0.4) else "({}) {}{}".format(*phone)}
                | {"type": self.pick([cuisine, cuisine, self.pick(CUISINES)])}
                | {"review": " ".join(self.word() for _ in range(self.number(0, 40)))},
            )

    def songs(self):
        artist, genre = f"{self.first()} {self.last()}", self.pick(GENRES)
        album = " ".join(self.word() for _ in range(self.number(1, 4)))
        year, label = self.number(1990, 2020), f"{self.last()} Records"
        for _ in range(self.number(1, 10)):
            title = " ".join(self.word() for _ in range(self.number(1, 3)))
            length = self.number(120, 360)
            extra = self.pick(["", "", " [Explicit]", " (Remastered)", f" (feat. {self.first()})"])
            other = length + self.pick([0, 0, 1, -1])
            yield (
                {"song": title, "artist": artist, "album": album, "genre": f"{genre}, Music"}
                | {"time": f"{length // 60}:{length % 60:02}", "rights": f"{year} {label}"},
                {"title": self.typed(title) + extra, "by": self.typed(artist)}
                | {"album": self.typed(album, 0.2) + self.pick(["", "", " (Deluxe Edition)"])}
                | {"genre": genre, "time": f"{other // 60}:{other % 60:02}"}
                | {"rights": "" if self.chance(0.3) else f"(C) {year} {label}"},
            )


KINDS = ("contacts", "people", "addresses", "companies", "restaurants", "songs")


def tables(kind, count, shared=0.7, seed=0):
    """Two lists of `count` dicts, each numbered by an `id` of its own, and the true pairs of ids.

    The share `shared` of each table has a partner in the other.
    """
    maker, things, alone = Maker(seed, count), {}, count - round(shared * count)
    while len(things) < count + alone:
        for clean, faulty in getattr(maker, kind)():
            things.setdefault(tuple(clean.values()), (clean, faulty))
    rows = maker.random.sample(list(things.values()), count + alone)
    ours = maker.random.sample(range(count), count)
    theirs = maker.random.sample(range(alone, count + alone), count)
    left = [{"id": id, **rows[thing][0]} for id, thing in enumerate(ours)]
    right = [{"id": id, **rows[thing][1]} for id, thing in enumerate(theirs)]
    places = {thing: id for id, thing in enumerate(theirs)}
    return left, right, {(id, places[thing]) for id, thing in enumerate(ours) if thing in places}

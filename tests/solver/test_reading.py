"""Reading `.pomdp` files."""

import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pomdp_solver import POMDPError, read_pomdp

HEAD = "discount: 0.9\nvalues: reward\nstates: new worn broken\nactions: run fix\nobservations: quiet loud\n"
BODY = "T: * identity\nO: * uniform\n"
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("reading") / "problem.pomdp"

    def read_content(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_pomdp(path)

    return read_content


def test_names_and_every_keyword(read):
    pomdp = read(
        HEAD.replace("reward", "cost")
        + """start: 0.25 .75 0   # a comment: T: 1
        T: run identity
        T: run : new uniform
        T:fix:* reset
        O: * : * 1 0
        O: * : broken : quiet 2.5e-1  O: * : 2 : loud +0.75
        R: fix : * : * : * 3
        R: run : new : broken : loud - 8
        """
    )
    assert (pomdp.state_names, pomdp.action_names) == (("new", "worn", "broken"), ("run", "fix"))
    assert pomdp.transitions[0] == pytest.approx(np.array([[1 / 3] * 3, [0, 1, 0], [0, 0, 1]]))
    assert pomdp.transitions[1].tolist() == [[0.25, 0.75, 0]] * 3
    assert pomdp.observations.tolist() == [[[1, 0], [1, 0], [0.25, 0.75]]] * 2
    assert pomdp.rewards == pytest.approx(np.array([[8 / 3 * 0.75, 0, 0], [-3, -3, -3]]))


@pytest.mark.parametrize(
    ("line", "start"),
    [
        ("", [1 / 3] * 3),
        ("start: uniform", [1 / 3] * 3),
        ("start: worn", [0, 1, 0]),
        ("start: 2", [0, 0, 1]),
        ("start: 0 1 0", [0, 1, 0]),
        ("start: new broken", [0.5, 0, 0.5]),
        ("start: 0.333333 0.333333 0.333333", [1 / 3] * 3),
        ("start include: new 1", [0.5, 0.5, 0]),
        ("start exclude: new", [0, 0.5, 0.5]),
    ],
)
def test_start_forms(read, line, start):
    assert read(f"{HEAD}{line}\n{BODY}").start == pytest.approx(start, abs=1e-15)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, newline):
    text = ("# Süd\n" + HEAD.replace("worn", "usé") + BODY).replace("\n", newline)
    assert read(text.encode(encoding)).state_names == ("new", "usé", "broken")
    with pytest.raises(POMDPError, match="line 9:"):
        read(f"{text}oops".encode(encoding))


@seeded
@given(st.randoms(use_true_random=True), st.integers(1, 3), st.integers(1, 4), st.integers(1, 3))
def test_any_mix_of_entries_equals_setting_dense_tables(read, random, actions, states, observations):
    rng = np.random.default_rng(random.getrandbits(32))
    sizes = {"a": actions, "s": states, "o": observations}
    words = ["discount", ":", "0.5"]
    for heading, axis in random.sample([("actions", "a"), ("states", "s"), ("observations", "o")], 3):
        words += [heading, ":", *(f"{axis}{at}" for at in range(sizes[axis]))]
    axes = {"T": "ass", "O": "aso", "R": "asso"}
    tables = {letter: np.zeros([sizes[axis] for axis in axes[letter]]) for letter in axes}

    def write(letter, index, values):
        words.append(letter)
        for axis, at in zip(axes[letter], index, strict=False):
            words.extend([":", "*" if at is None else random.choice([str(at), f"{axis}{at}"])])
        words.extend(map(repr, np.ravel(values).tolist()))
        tables[letter][tuple(slice(None) if at is None else at for at in index)] = values

    for turn in range(12):
        letter = "TO"[turn] if turn < 2 else random.choice("TORR")
        depth = 1 if turn < 2 else random.randint(1 + (letter == "R"), len(axes[letter]))
        index = [random.choice([None, random.randrange(sizes[axis])]) for axis in axes[letter][:depth]]
        shape = tables[letter].shape
        if letter == "R":
            write(letter, index, rng.normal(size=shape[depth:]))
        elif depth < 3:
            write(letter, [None] if turn < 2 else index, rng.dirichlet(np.ones(shape[2]), shape[depth:2]))
        else:
            for column, probability in enumerate(rng.dirichlet(np.ones(shape[2]))):
                write(letter, [*index[:2], column], probability)

    pomdp = read("".join(word + random.choice([" ", "\t", "\n", " # T: *\n"]) for word in words))
    assert pomdp.transitions == pytest.approx(tables["T"])
    assert pomdp.observations == pytest.approx(tables["O"])
    assert pomdp.rewards == pytest.approx(np.einsum("ast,ato,asto->as", *tables.values()))


@seeded
@given(
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 9), st.binary(max_size=4)), min_size=1, max_size=3)
)
def test_a_damaged_file_is_read_or_refused_by_line(read, edits):
    content = bytearray(f"{HEAD}start: 1 0 0\n{BODY}T: fix : *\n.5 .5 0\nR: * : new : * : * -1\n".encode())
    for at, length, inserted in edits:
        content[at : at + length] = inserted
    try:
        assert read(bytes(content)).transitions.sum(axis=2) == pytest.approx(1)
    except POMDPError as error:
        assert re.search(r"problem\.pomdp, line \d+: ", str(error))
        assert str(error).isprintable()


@pytest.mark.parametrize(
    ("content", "line", "message"),
    [
        ("", 1, "before any 'discount:'"),
        ("discount 0.9", 1, "Put a colon"),
        ("discount: 1", 1, "the discount is 1"),
        ("discount: 0,9", 1, "comes '0,9'"),
        ("discount: nan", 1, "comes 'nan'"),
        ("values: profit", 1, "'reward' or 'cost'"),
        ("actions: run \x1b[2J", 1, "does not print"),
        ("states: 0", 1, "no states"),
        ("states: a b\na", 2, "'a' cannot name"),
        ("states: 2.5", 1, "'2.5' cannot name"),
        ("states: a b\naction: c", 2, "'action' is no heading"),
        (HEAD + "states: 2", 6, "given twice"),
        (HEAD + "start: 0.5 0.4 0", 6, "sums to 0.9"),
        (HEAD + "start: 3", 6, "'3' is not one of the states"),
        (HEAD + "start exclude: *", 6, "leaves no state"),
        (HEAD + "T: run identity\nO: * uniform", 7, "without the row 'T: fix : new'"),
        (HEAD + BODY + "T: walk identity", 8, "'walk' is not one of the actions"),
        (HEAD + BODY + "T: run\n1 0 0\n0 .5 0\n0 0 1", 10, "'T: run : worn' sums to 0.5"),
        (HEAD + BODY + "T: run : new\n1 0\n\nR: * : * : * : * 1", 9, "needs 3 numbers"),
        (HEAD + BODY + "T: run : new\n1 0 0 0", 9, "one too many"),
        (HEAD + BODY + "T: run : new\n1.5 -0.5 0", 9, "no probability"),
        (HEAD + BODY + "O: run identity", 8, "needs 6 numbers"),
        (HEAD + BODY + "R: run 1", 8, "names no state"),
        (HEAD + BODY + "R: * : * : * : * 1e999", 8, "too large"),
        (HEAD + BODY + "R: * : * : * :", 8, "the end of the file"),
        (HEAD + BODY + "start: uniform", 8, "out of place"),
    ],
)
def test_a_bad_file_gets_its_line(read, content, line, message):
    with pytest.raises(POMDPError, match=rf"problem\.pomdp, line {line}: .*{re.escape(message)}"):
        read(content)


@pytest.mark.parametrize(
    "sizes",
    [
        "states: 10001",
        "states: 5000 actions: 5",
        "states: 2000 observations: 60000",
        "actions: " + "9" * 5000,
    ],
)
def test_a_huge_problem_is_refused_before_any_memory_is_taken(read, sizes):
    tracemalloc.start()
    try:
        with pytest.raises(POMDPError, match="line 2: the problem is too large"):
            read(f"discount: 0.9\n{sizes}\n")
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_a_missing_file(tmp_path):
    with pytest.raises(POMDPError, match=r"Cannot read .*absent\.pomdp"):
        read_pomdp(tmp_path / "absent.pomdp")


def test_the_published_tiger(real_data, tiger):
    pomdp = read_pomdp(real_data / "pomdp" / "tiger95.pomdp")
    for field in ("transitions", "observations", "rewards", "start"):
        assert getattr(pomdp, field) == pytest.approx(getattr(tiger, field))

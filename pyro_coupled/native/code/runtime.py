"""The steps that run a program's table, and move numbers in and out of its workspace.

A table is a count of rows, then the rows. A row is a step's address, its number of words, and the
words. The context lies at the start of the outermost workspace.
"""

from functools import cache

from .processor import LANES
from .writer import BYTES, Function, Register, Source, Step

# Byte offsets into the context.
FAULT, FIRST_CHAIN, CHAINS_LEFT, ROUND, GENERATOR = 0, 8, 16, 24, 64
CONTEXT_BYTES = GENERATOR + 4 * 64
INTEGER_OF_SIZE = {8: "i64", 4: "i32", 1: "i8"}


def _run_table(table: Register, workspace: Register, context: Register) -> None:
    function = table.function
    with function.loop(table.load("i64", vector=False), [table.at(8)]) as rows:
        (row,) = rows.carried
        step, words = row.load("ptr", vector=False), row.at(16)
        function.lines.append(
            f"call void {step.name}({workspace.typed}, {words.typed}, {context.typed})"
        )
        rows.carried = [words.at(8 * row.at(8).load("i64", vector=False))]


@cache
def driver() -> Source:
    """`run(table, workspace, chains)`: the table, for one vector of chains after another."""
    function = Function([("ptr", False), ("ptr", False), ("i64", False)])
    table, workspace, chains = function.parameters
    workspace.at(FAULT).store(chains.like(0))
    with function.loop((chains + (LANES - 1)) / LANES) as vectors:
        first = vectors.index * LANES
        workspace.at(FIRST_CHAIN).store(first)
        workspace.at(CHAINS_LEFT).store(chains - first)
        _run_table(table, workspace, workspace)
    return function.finished()


@cache
def repeat() -> Source:
    """Words: a table, the workspace that it is to use, and how many times to run it."""
    step = Step()
    table, workspace = step.address(shared=True), step.address()
    with step.loop(step.word()) as rounds:
        step.context.at(ROUND).store(rounds.index)  # only the innermost loop reads it
        _run_table(table, workspace, step.context)
    return step.finished()


@cache
def copy(size: int) -> Source:
    """Words: source, target, elements."""
    step, kind = Step(), INTEGER_OF_SIZE[size]
    source, target = step.address(), step.address()
    with step.loop(step.word()) as elements:
        offset = elements.index * (size * LANES)
        target.at(offset).store(source.at(offset).load(kind))
    return step.finished()


@cache
def fill(size: int) -> Source:
    """Words: the number, target, elements."""
    step = Step()
    number, target = step.word(INTEGER_OF_SIZE[size]).spread(), step.address()
    with step.loop(step.word()) as elements:
        target.at(elements.index * (size * LANES)).store(number)
    return step.finished()


@cache
def transfer(size: int, inward: bool) -> Source:
    """Words: a tensor, its strides by chain and by element, a place in the workspace, elements.

    Lanes beyond the last chain repeat it on the way in, and are dropped on the way out.
    """
    step, kind = Step(), INTEGER_OF_SIZE[size]
    tensor, (by_chain, by_element) = step.address(shared=True), step.words(2)
    place, count = step.address(), step.word()
    first, left = (step.context.at(k).load("i64", vector=False) for k in (FIRST_CHAIN, CHAINS_LEFT))
    tensor, whole = tensor.at(first * by_chain), (left >= LANES) & by_chain.eq(size)
    used = (left < LANES).select(left, LANES)

    def move(outer: Register, inner: Register, vector: bool) -> None:
        source, target = (outer, inner) if inward else (inner, outer)
        target.store(source.load(kind, vector, aligned=False), aligned=False)

    with step.loop(count) as elements:
        outer = tensor.at(elements.index * by_element)
        inner = place.at(elements.index * (BYTES[kind] * LANES))
        with step.only_if(whole):
            move(outer, inner, vector=True)
        with step.loop(whole.select(0, used.like(LANES) if inward else used)) as lanes:
            chain = (lanes.index < used).select(lanes.index, used - 1)
            move(outer.at(chain * by_chain), inner.at(lanes.index * size), vector=False)
    return step.finished()

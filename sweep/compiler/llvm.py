"""From graph nodes to LLVM instructions on vectors, with one run in each lane.

There is no fast-math flag, and each fused multiply-add is spelled out, so every lane rounds alike.
"""

import struct
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from sweep.compiler import philox
from sweep.compiler.graph import Loop, Node, order
from sweep.compiler.transforms import refuse
from sweep.lookup import Entry

_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "rem": "frem"}
_INSTRUCTIONS |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "and": "and", "or": "or"}
_SAME_NAME = "floor ceil rint trunc sqrt fma pow sin cos tan sinh cosh asin acos atan atan2"
_INTRINSICS = {name: name for name in _SAME_NAME.split()} | {"abs": "fabs"}
_ONE = 1023 << 52


def literal(value: float) -> str:
    return f"0x{struct.pack('>d', value).hex().upper()}"


class Function:
    """The text of one LLVM function, as it is written."""

    def __init__(self) -> None:
        # What must stand at its very start, and the rest.
        self.entry: list[str] = []
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.block = "entry"
        self.names = 0

    def name(self, prefix: str = "%v") -> str:
        self.names += 1
        return f"{prefix}{self.names}"

    def variable(self, kind: str) -> str:
        """A place for one value, which LLVM turns into a register."""
        name = self.name()
        self.entry.append(f"{name} = alloca {kind}")
        return name

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def start(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def jump(self, block: str) -> None:
        """End this block by going on to a new one."""
        self.do(f"br label %{block}")
        self.start(block)

    def branch(self, test: str, yes: str, no: str, rare: bool = False) -> None:
        self.do(f"br i1 {test}, label %{yes}, label %{no}" + ", !prof !0" * rare)

    def call(self, result: str, name: str, *args: tuple[str, str]) -> str:
        self.declarations.add(f"declare {result} @llvm.{name}({', '.join(t for t, _ in args)})")
        return self.let(f"call {result} @llvm.{name}({', '.join(map(' '.join, args))})")

    def at(self, pointer: str, offset: str | int, kind: str = "double") -> str:
        return self.let(f"getelementptr {kind}, ptr {pointer}, i64 {offset}")

    def stopping(self) -> str:
        return self.let(f"icmp ne i64 {self.let('load volatile i64, ptr %stop')}, 0")

    def module(self, parameters: str) -> str:
        return "\n".join(
            [
                *sorted(self.declarations),
                f"define void @kernel({parameters}) #0 {{\nentry:",
                *self.entry,
                *self.lines,
                "}",
                'attributes #0 = { nounwind "min-legal-vector-width"="512" }',
                '!0 = !{!"branch_weights", i32 1, i32 30}',
            ]
        )


class Emitter:
    """Computes nodes in `function`. Inputs are in `values` or `addresses`, or from `reader`."""

    def __init__(self, function: Function, width: int, outputs: Sequence[Node]) -> None:
        self.f, self.width = function, width
        self.vector, self.mask = f"<{width} x double>", f"<{width} x i1>"
        self.values: dict[Node, str] = {}
        self.addresses: dict[Node, str] = {}
        self.reader: Callable[[Node], str] | None = None
        self.wide_truths = False
        self._scalars: dict[Node, str] = {}
        self._results: dict[Node, list[str]] = {}
        self._uses = Counter(outputs)
        self._words: dict[str, str] = {}
        self._count(order(outputs))

    def _count(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            self._uses.update(node.args)
            if node.op == "loop":
                self._uses.update([node.value.condition, *node.value.updates])
                self._count(node.value.body)

    def value(self, node: Node) -> str:
        if node.op == "const":
            return self._constant(node.value)
        if node in self._scalars:
            # Volatile, or LLVM would keep the whole vector on the stack after all.
            return self.spread(self._scalars[node], "volatile ")
        if node not in self.values:
            # Loads and products wait for their use, which spares registers and allows fusing.
            load = node in self.addresses
            self.values[node] = self.load(self.addresses[node]) if load else self._compute(node)
        return self.values[node]

    def emit(self, nodes: Iterable[Node], now: bool = False) -> None:
        """Compute the ordered `nodes`; unless `now`, leave products that an addition can fuse."""
        for node in nodes:
            if node.op == "loop":
                if node not in self._results:
                    self._results[node] = self._loop(node)
            elif now or not (self._fusable(node) or node in self.addresses):
                self.value(node)
            elif node.op == "mul":
                self.emit([arg for arg in node.args if arg.op == "mul"], now=True)

    def load(self, pointer: str) -> str:
        return self.f.let(f"load {self.vector}, ptr {pointer}, align 8")

    def store(self, node: Node, pointer: str, how: str = "") -> None:
        self.f.do(f"store {how}{self.vector} {self.as_number(node)}, ptr {pointer}, align 8")

    def as_number(self, node: Node) -> str:
        """The value of a node, with 1 and 0 for truths."""
        value = self.value(node)
        return self.f.let(f"uitofp {self.mask} {value} to {self.vector}") if node.truth else value

    def as_truth(self, value: str) -> str:
        return self.f.let(f"fcmp one {self.vector} {value}, zeroinitializer")

    def keep_as_scalars(self, nodes: Sequence[Node]) -> None:
        """Store `nodes`, which are alike in every lane, once each, and spread them at each use."""
        block = self.f.let(f"alloca [{len(nodes)} x double]")
        for i, node in enumerate(nodes):
            number = self.f.let(f"extractelement {self.vector} {self.value(node)}, i32 0")
            self._scalars[node] = self.f.at(block, i)
            self.f.do(f"store double {number}, ptr {self._scalars[node]}")

    def spread(self, pointer: str, how: str = "") -> str:
        """The number at `pointer`, in every lane."""
        number = self.f.let(f"load {how}double, ptr {pointer}")
        first = self.f.let(f"insertelement {self.vector} poison, double {number}, i32 0")
        lanes = f"<{self.width} x i32> zeroinitializer"
        return self.f.let(f"shufflevector {self.vector} {first}, {self.vector} poison, {lanes}")

    def bits(self, node: Node) -> str:
        """A truth value as an i64 with a bit for each lane."""
        packed = self.f.let(f"bitcast {self.mask} {self.value(node)} to i{self.width}")
        return self.f.let(f"zext i{self.width} {packed} to i64")

    def _type(self, node: Node) -> str:
        return self.mask if node.truth else self.vector

    def _constant(self, value: float) -> str:
        if isinstance(value, bool):
            return f"splat (i1 {str(value).lower()})"
        return f"splat (double {literal(value)})"

    def _fusable(self, node: Node) -> bool:
        return node.op == "mul" and self._uses[node] == 1 and node not in self.values

    def _intrinsic(self, name: str, *values: str) -> str:
        args = [(self.vector, value) for value in values]
        return self.f.call(self.vector, f"{name}.v{self.width}f64", *args)

    def _compute(self, node: Node) -> str:
        op, let = node.op, self.f.let
        if op == "input" and self.reader:
            return self.reader(node)
        if op == "opaque":
            raise refuse(node)
        if op == "result":
            return self._results[node.args[0]][node.value]
        if op in ("add", "sub") and any(map(self._fusable, node.args)):
            return self._fused(node)
        args = [self.value(arg) for arg in node.args]
        if op in ("and", "or", "not") and self.wide_truths:
            return self._logic(op, args)
        if op in _INSTRUCTIONS:
            return let(f"{_INSTRUCTIONS[op]} {self._type(node.args[0])} {args[0]}, {args[1]}")
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], *args)
        if op == "select":
            return self._select(node, *args)
        if isinstance(op, Entry):
            return self._gather(op, *args)
        if op == "philox":
            self._results[node] = philox.instructions(let, self.width, args)
            return self._results[node][0]
        if op == "bit_or":
            whole = f"<{self.width} x i32>"
            a, b = (let(f"fptosi {self.vector} {arg} to {whole}") for arg in args)
            return let(f"sitofp {whole} {let(f'or {whole} {a}, {b}')} to {self.vector}")
        if op == "neg":
            return let(f"fneg {self.vector} {args[0]}")
        if op == "not":
            return let(f"xor {self.mask} {args[0]}, {self._constant(True)}")
        return self._from_bits(node, *args)

    def _logic(self, op: str, args: list[str]) -> str:
        """The `op` of truths, on a word in each lane. A fence keeps LLVM from packing those."""
        let, whole = self.f.let, f"<{self.width} x i64>"

        def word(truth: str) -> str:
            bits = let(f"sext {self.mask} {truth} to {whole}")
            bits = self._intrinsic(
                "arithmetic.fence", let(f"bitcast {whole} {bits} to {self.vector}")
            )
            return let(f"bitcast {self.vector} {bits} to {whole}")

        first, *others = (self._words.get(arg) or word(arg) for arg in args)
        op, second = (op, *others) if others else ("xor", "splat (i64 -1)")
        result = let(f"{op} {whole} {first}, {second}")
        truth = let(f"icmp slt {whole} {result}, zeroinitializer")
        self._words[truth] = result
        return truth

    def _select(self, like: Node, test: str, yes: str, no: str) -> str:
        kind = self._type(like)
        return self.f.let(f"select {self.mask} {test}, {kind} {yes}, {kind} {no}")

    def _gather(self, entry: Entry, index: str) -> str:
        """Each lane's entry of a constant table. Any index, even NaN, reads within the table."""
        f, size, whole = self.f, len(entry.table), f"<{self.width} x i32>"
        content = "\\" + entry.table.tobytes().hex("\\")
        f.declarations.add(f'@{entry} = private constant [{8 * size} x i8] c"{content}", align 8')
        for test, end in (("ogt", 0.0), ("olt", size - 1.0)):
            bound = self._constant(end)
            inside = f.let(f"fcmp {test} {self.vector} {index}, {bound}")
            index = f.let(
                f"select {self.mask} {inside}, {self.vector} {index}, {self.vector} {bound}"
            )
        index = f.let(f"fptosi {self.vector} {index} to {whole}")
        values = "poison"
        for lane in range(self.width):
            own = f.let(f"extractelement {whole} {index}, i32 {lane}")
            pointer = f.let(f"getelementptr double, ptr @{entry}, i32 {own}")
            number = f.let(f"load double, ptr {pointer}")
            values = f.let(f"insertelement {self.vector} {values}, double {number}, i32 {lane}")
        return values

    def _fused(self, node: Node) -> str:
        second = self._fusable(node.args[1])
        product, other = node.args[::-1] if second else node.args
        values = [*map(self.value, product.args), self.value(other)]
        if node.op == "sub":
            negated = 0 if second else 2
            values[negated] = self.f.let(f"fneg {self.vector} {values[negated]}")
        return self._intrinsic("fmuladd", *values)

    def _from_bits(self, node: Node, *args: str) -> str:
        """Operations on the bits of a number. The rough ones are good to about 6%."""
        let, whole = self.f.let, f"<{self.width} x i64>"

        def on_bits(value: str, *steps: tuple[str, int]) -> str:
            value = let(f"bitcast {self.vector} {value} to {whole}")
            for step, number in steps:
                value = let(f"{step} {whole} {value}, splat (i64 {number})")
            return let(f"bitcast {whole} {value} to {self.vector}")

        def plus(value: str, number: float) -> str:
            return let(f"fadd {self.vector} {value}, {self._constant(number)}")

        # Adding a large power of two leaves an integer, or a fixed-point number, in the low bits.
        match node.op:
            case "two_to":
                return on_bits(plus(args[0], 2.0**52 + 1023), ("shl", 52))
            case "exponent":
                return plus(on_bits(args[0], ("lshr", 52), ("or", 1075 << 52)), -(2.0**52) - 1023)
            case "mantissa":
                return on_bits(args[0], ("and", (1 << 52) - 1), ("or", _ONE))
            case "rough_exp2":
                return on_bits(plus(args[0], 2.0**12 + 1022.957), ("shl", 12))
            case "rough_log2":
                return plus(on_bits(args[0], ("lshr", 12), ("or", 1035 << 52)), -5118.957)
            case "rough_inverse":
                return on_bits(args[0], ("xor", -1), ("add", 0x7FDE620000000000))
        raise refuse(node)

    def _loop(self, node: Node) -> list[str]:
        loop: Loop = node.value
        f = self.f
        self.emit([arg for arg in node.args if arg.op != "loop"], now=True)
        first = [self.value(arg) for arg in node.args[: len(loop.carries)]]
        pairs = list(zip(loop.carries, loop.updates, strict=True))
        moving = [i for i, (carry, update) in enumerate(pairs) if update is not carry]
        # A loop that clears its own flag is `Graph.when`: a plain branch.
        once = loop.condition is loop.carries[0] or loop.carries[0] in loop.condition.args
        once = once and loop.updates[0].equals(False) and loop.condition.op in ("carry", "and")
        head, body, after = f.name("head"), f.name("body"), f.name("after")
        current = [f.name() if i in moving and not once else v for i, v in enumerate(first)]
        self.values.update(zip(loop.carries, current, strict=True))
        entry = f.block
        f.jump(head)
        top = len(f.lines)
        self.emit(order([loop.condition], set(node.args).__contains__))
        going = f.let(f"icmp ne i64 {self.bits(loop.condition)}, 0")
        if not once:
            going = f.let(f"select i1 {f.stopping()}, i1 false, i1 {going}")
        tested = f.block
        f.branch(going, body, after, rare=once)
        f.start(body)
        self.emit(loop.body)
        test = self.value(loop.condition)
        new = {
            i: self._select(pairs[i][0], test, self.value(pairs[i][1]), current[i]) for i in moving
        }
        last = f.block
        f.do(f"br label %{after if once else head}")
        f.start(after)
        merged = [f.name() if once and i in moving else v for i, v in enumerate(current)]
        position = len(f.lines) if once else top
        f.lines[position:position] = [
            f"{merged[i]} = phi {self._type(pairs[i][0])} "
            f"[{first[i]}, %{tested if once else entry}], [{new[i]}, %{last}]"
            for i in moving
        ]
        return merged

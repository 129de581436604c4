"""Read a cubin with NVIDIA's disassembler."""

import re
import subprocess
import tempfile

from tests.cuda.toolchain.libraries import installed_file


def _output(tool, option, cubin):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [installed_file(f"nvidia-cuda-{tool}", tool), option, file.name]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout


class MachineCode:
    def __init__(self, cubin):
        usage = _output("cuobjdump", "--dump-resource-usage", cubin)
        self.registers = max(map(int, re.findall(r"REG:(\d+)", usage)))
        self.instructions, self._labels = [], {}
        text = _output("nvdisasm", "--print-code", cubin)
        self.architecture = re.search(r"(?i)sm_?(\d+)", text)[1]
        for line in text.splitlines():
            if label := re.match(r"(\.L_x_\d+):", line):
                self._labels[label[1]] = len(self.instructions)
            elif instruction := re.match(r"\s+/\*[0-9a-f]+\*/\s+(.*?)\s*;", line):
                self.instructions.append(instruction[1])

    def places_of(self, pattern):
        return [k for k, each in enumerate(self.instructions) if re.search(pattern, each)]

    def inner_loops(self):
        """The text of each loop that computes and has no other inside it."""
        jumps = self.places_of(r"BRA.*\.L_x_")
        targets = (self._labels[re.search(r"\.L_x_\d+", self.instructions[k])[0]] for k in jumps)
        loops = [(first, last) for first, last in zip(targets, jumps, strict=True) if first < last]
        bodies = [
            "\n".join(self.instructions[first : last + 1])
            for first, last in loops
            if sum(first <= a and b <= last for a, b in loops) == 1
        ]
        return [body for body in bodies if re.search(r"\b[FD](FMA|MUL)\b", body)]

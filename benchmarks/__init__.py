"""Comparisons with peers. Run each as `python -m benchmarks.NAME` on an idle machine."""

PAPER_CASES = ("case1354pegase", "case3120sp", "case9241pegase", "case_ACTIVSg25k")

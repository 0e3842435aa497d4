"""`python -m benchmarks [WORD ...]` prints the rows whose group or name has one of the words, or all."""

import os
import sys

import torch

from benchmarks import cluster, commands, coupling, parcellation, resampling, rest, systems, tfa
from benchmarks.harness import cells

GROUPS = {
    "commands": commands.ROWS,
    "parcellation": parcellation.ROWS,
    "rest": rest.ROWS,
    "systems": systems.ROWS,
    "tfa": tfa.ROWS,
    "coupling": coupling.ROWS,
    "resampling": resampling.ROWS,
    "cluster": cluster.ROWS,
}


def main(words: list[str]) -> None:
    """Print a Markdown table, a row at a time."""
    print(f"{os.cpu_count()} cores, {torch.get_num_threads()} threads, torch {torch.__version__}\n")
    print("| Work | voxelzoo | Against | Theirs | Ratio |\n|---|---|---|---|---|", flush=True)
    for group, rows in GROUPS.items():
        for row in rows:
            if not words or any(word == group or word in row.name for word in words):
                print(f"| {' | '.join(cells(row))} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

"""Submit a data set to a server, and wait for its records."""

import hashlib
import json
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from qcportal.singlepoint import QCSpecification, SinglepointDatasetNewEntry

from .dataset import DataSet
from .outdated import is_outdated

_SPECIFICATION = "lpbevvv"


def compute(client: Any, data: DataSet, supervise: Callable[[], None]) -> dict[str, list[Any]]:
    """Return the finished records, laid out as data.systems. Call supervise() while waiting."""
    specification = QCSpecification(
        program="lpbevvv", driver="energy", method=data.method, basis=data.basis, keywords=data.keywords
    )
    labels = {
        name: [f"{name} ({f'fragment {n}' if n else 'whole'})" for n in range(len(molecules))]
        for name, molecules in data.systems.items()
    }
    molecules = {
        label: molecule
        for name, system in data.systems.items()
        for label, molecule in zip(labels[name], system, strict=True)
    }
    # A server keeps the old entry under a name that it knows, so an edited file must be a new data set.
    # Records that did not change are still shared.
    content = [specification.model_dump(mode="json"), {k: v.get_hash() for k, v in molecules.items()}]
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    dataset = client.add_dataset("singlepoint", f"{data.method}/{data.basis} {digest[:16]}", existing_ok=True)
    dataset.add_specification(_SPECIFICATION, specification)
    dataset.add_entries([SinglepointDatasetNewEntry(name=k, molecule=v) for k, v in molecules.items()])
    dataset.submit()
    if failed := [entry for entry, _, status in dataset.detailed_status() if status == "error"]:
        dataset.reset_records(failed)  # They failed in an earlier run, perhaps with less memory.
    if outdated := [entry for entry, _, record in dataset.iterate_records() if is_outdated(record)]:
        print(f"Computing {len(outdated)} records of version 0.1.0 again; see docs/changes.md.", file=sys.stderr)
        dataset.remove_records(outdated, _SPECIFICATION, delete_records=False)  # The database keeps them.
        dataset.submit(outdated, find_existing=False)

    _wait(dataset, supervise)
    records = {entry: record for entry, _, record in dataset.iterate_records()}
    return {name: [records[label] for label in labels[name]] for name in labels}


def _wait(dataset: Any, supervise: Callable[[], None]) -> None:
    shown = None
    while True:
        supervise()
        counts = Counter(status.value for _, _, status in dataset.detailed_status())
        if counts != shown:
            print(", ".join(f"{counts[status]} {status}" for status in sorted(counts)), file=sys.stderr)
            shown = counts
        if not counts["waiting"] and not counts["running"]:
            return
        time.sleep(1)

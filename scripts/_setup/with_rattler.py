"""What conda.sh does, for a machine without a conda tool:  python with_rattler.py PREFIX SCRATCH SPEC...

py-rattler lies in SCRATCH/installer. The downloads go to SCRATCH too, so the user's home folder is left as it is.
"""

from __future__ import annotations

import asyncio
import os
import sys
from pathlib import Path


async def create(prefix: Path, scratch: Path, specs: list[str]) -> None:
    sys.path[0] = str(scratch / "installer")
    import rattler

    mirror = os.environ.get("CONDA_CHANNEL_ALIAS")  # The variable of conda itself.
    channel = f"{mirror.rstrip('/')}/conda-forge" if mirror else "conda-forge"
    client = rattler.Client.default_client()  # It repeats a request that fails.
    gateway = rattler.Gateway(cache_dir=scratch / "index", client=client)
    machine = rattler.VirtualPackage.detect()
    records = await rattler.solve([channel], specs, gateway=gateway, virtual_packages=machine)
    print(*sorted(record.file_name for record in records), sep="\n")
    print(f"Total download: {sum(record.size or 0 for record in records) / 1e6:.0f} MB", flush=True)
    await rattler.install(
        records, prefix, cache_dir=scratch / "packages", client=client, execute_link_scripts=True, show_progress=False
    )


if __name__ == "__main__":
    asyncio.run(create(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:]))
    os._exit(0)  # py-rattler's threads can crash a Python that is shutting down.

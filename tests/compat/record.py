"""Record this release for later ones to be held to: `python -m tests.compat.record`."""

import gzip
import json
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from sqlalchemy import func, update

ROOT = Path(__file__).parents[2]
sys.path.append(str(ROOT / "clients" / "python" / "src"))

from app.analysis.datasets.logs.mirror import log_mirrors  # noqa: E402
from app.base.db.engine import Database  # noqa: E402
from benchmarks.postgres import find_programs, private_postgres  # noqa: E402
from mixwell import __version__  # noqa: E402
from tests.compat import stored, surface  # noqa: E402
from tests.support.command import mixwell  # noqa: E402


def record_data(target, name, postgres=None):
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        env = stored.environment(folder, postgres)
        with stored.serving(folder, env) as server, server.client() as api:
            calls, key = stored.populate(api)
            answers = [call | {"answer": stored.answer(server, call, key)} for call in calls]
        url = env.get("MIXWELL_DATABASE_URL", f"sqlite:///{folder}/mixwell.db")
        with closing(Database(url)) as db, db.write() as conn:  # so that the record names no real folder
            conn.execute(
                update(log_mirrors).values(mirror=func.replace(log_mirrors.c.mirror, temporary, "/data"))
            )
        mixwell("backup", folder / "backup.tar", env=env)
        (target / f"{name}.tar.gz").write_bytes(gzip.compress((folder / "backup.tar").read_bytes()))
    lines = ",\n".join(json.dumps(answer) for answer in answers)
    (target / f"{name}.json").write_text(f'{{"assign_key": {json.dumps(key)}, "calls": [\n{lines}\n]}}\n')


def main():
    target = ROOT / "tests" / "compat" / "releases" / __version__
    target.mkdir(parents=True)  # a release is recorded once
    (target / "openapi.json").write_text(json.dumps(surface.openapi(), indent=1) + "\n")
    (target / "surface.txt").write_text("\n".join(surface.facts()) + "\n")
    record_data(target, "sqlite")
    with private_postgres(find_programs()) as postgres:
        record_data(target, "postgresql", postgres)


if __name__ == "__main__":
    main()

"""No migration can lose what users have stored. Each test adds one of its own, after the real ones."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic import command

import migrations
from app.store import schema
from app.store.tables import SCHEMA_VERSION, metadata
from app.store.upgrade import UpgradeError
from tests.promises.release_files import FIRST

pytestmark = pytest.mark.filterwarnings("ignore:.*expression-based index")


def upgrade_with(deployment, body):
    scripts = shutil.copytree(Path(migrations.__file__).parent, deployment.directory / "migrations")
    (scripts / "versions/9000_test.py").write_text(
        f"import sqlalchemy as sa\nfrom alembic import op\nrevision, down_revision = '9000', {SCHEMA_VERSION!r}\n"
        f"def upgrade():\n    {body}\n"
    )
    config = schema.alembic_config(deployment.store)
    config.set_main_option("script_location", str(scripts))
    command.upgrade(config, "head")


def row_counts(deployment):
    return {table: deployment.sql(f"SELECT count(*) FROM {table}")[0][0] for table in metadata.tables}


@pytest.fixture
def on_sqlite(deploy):
    FIRST.restore(deployment := deploy())
    return deployment


def test_rebuilding_the_jobs_table_keeps_its_children_and_their_cascade(on_sqlite):
    before = row_counts(on_sqlite.migrate())
    upgrade_with(
        on_sqlite, "with op.batch_alter_table('jobs', recreate='always') as t: t.add_column(sa.Column('x', sa.Text))"
    )
    assert schema.version(on_sqlite.store) == "9000"
    assert row_counts(on_sqlite) == before and before["requests"] > 10
    with on_sqlite.store.engine.begin() as connection:
        connection.exec_driver_sql("DELETE FROM jobs")
    assert row_counts(on_sqlite)["requests"] == 0


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("op.execute('DELETE FROM errors')", "3 rows of errors"),
        ("op.drop_table('results')", "rows of results"),
        ("with op.batch_alter_table('errors') as t: t.drop_constraint('fk_errors_job_id')", "key from errors to jobs"),
    ],
)
def test_a_migration_that_would_lose_something_is_rolled_back(empty, body, words):
    FIRST.restore(empty)
    with pytest.raises(UpgradeError) as refusal:
        upgrade_with(empty, body)
    assert words in refusal.value.explanation
    assert schema.version(empty.store) == "0001"
    assert empty.sql("SELECT count(*) FROM errors") == [(3,)]


def test_a_migration_may_not_orphan_rows(on_sqlite):
    with pytest.raises(UpgradeError) as refusal:
        upgrade_with(on_sqlite, "op.execute(\"UPDATE jobs SET id = 'x' || id WHERE status = 'queued'\")")
    assert "what 1 rows of requests refer to" in refusal.value.explanation


def test_rows_that_were_orphaned_by_hand_do_not_bar_the_upgrade(on_sqlite):
    with closing(sqlite3.connect(on_sqlite.store.engine.url.database)) as shell, shell:
        shell.execute("DELETE FROM jobs WHERE status = 'cancelled'")
    assert schema.version(on_sqlite.migrate().store) == SCHEMA_VERSION


def test_without_its_copy_the_file_is_not_upgraded(on_sqlite):
    data_dir = on_sqlite.settings["data_dir"]
    (data_dir / "essop.sqlite3.schema-0001.bak").mkdir()
    done = on_sqlite.run("migrate")
    assert done.returncode == 1 and "is unchanged" in done.stderr and "schema-0001.bak" in done.stderr
    assert schema.version(on_sqlite.store) == "0001"
    assert not [name for name in os.listdir(data_dir) if "partial" in name]

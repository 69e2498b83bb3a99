import os
import shutil
import subprocess
import sys

from couchring.storage.directory import DATA, has_room, open_directory
from couchring.storage.disk import COMPACTION_NICENESS

PRINT_PRIORITIES = """
import asyncio, os, pathlib, sys, threading
from couchring.storage.directory import open_directory

data = open_directory(pathlib.Path(sys.argv[1])).data
asyncio.run(data.write({b"key": b"value"}, sync=True))
asyncio.run(data.compact(b"a", b"z"))
ours = {thread.native_id for thread in threading.enumerate()}
for threads in (ours, set(map(int, os.listdir("/proc/self/task"))) - ours):
    print(*{os.getpriority(os.PRIO_PROCESS, thread) for thread in threads})
"""


def test_only_the_compaction_thread_has_a_lower_priority(tmp_path):
    printed = subprocess.check_output([sys.executable, "-c", PRINT_PRIORITIES, tmp_path], text=True)
    usual = os.nice(0)
    assert printed.splitlines() == [str(usual), str(min(19, usual + COMPACTION_NICENESS))]


def test_there_is_room_only_when_the_logs_can_be_turned_into_tables(tmp_path):
    open_directory(tmp_path).close()
    assert has_room(tmp_path)
    (log,) = (tmp_path / DATA).glob("*.log")
    os.truncate(log, shutil.disk_usage(tmp_path).total)
    assert not has_room(tmp_path)
    log.unlink()

"""Writes the workflows for which a table has dagP's cut. Usage: this TABLE FOLDER"""

import csv
import json
import sys
from pathlib import Path

from instances import suite

with open(sys.argv[1]) as table:
    names = [row["instance"] for row in csv.DictReader(table) if row["dagp_cut_gib"]]
for workflow in suite("paper", f"^({'|'.join(names)})$"):
    Path(sys.argv[2], f"{workflow['name']}.workflow.json").write_text(json.dumps(workflow))

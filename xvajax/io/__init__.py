"""Reads jobs from files, and writes jobs and results to files."""

from xvajax.io._demo import STARTER, demo_job
from xvajax.io._formats import check_formats, csv_text, table_files
from xvajax.io._read import Files, Folder, load
from xvajax.io._save import save_job
from xvajax.io._text import decoded, read_bytes
from xvajax.io._write import check_folder, write_files, write_job

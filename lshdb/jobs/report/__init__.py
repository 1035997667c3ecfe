"""The HTML reports of `dedup` and `match`: one file each, for a person to judge the result by.

dedup_page  the report of `dedup`
match_page  the report of `match`
records     what both are given, and how both show scores and groups
highlights  which parts of a text are shown, and which of them are marked
page        the HTML, and the only place where users' text enters it
style       the style sheet
"""

from lshdb.jobs.report.dedup_page import write_dedup_report
from lshdb.jobs.report.match_page import write_match_report
from lshdb.jobs.report.records import ReportGroup, ReportPair, ReportRow

__all__ = ["ReportGroup", "ReportPair", "ReportRow", "write_dedup_report", "write_match_report"]

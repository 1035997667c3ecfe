"""The reports' style sheet."""

STYLE = """
:root { color-scheme: light dark; --page: #f6f7f9; --card: #fff; --ink: #1c2330; --soft: #5b6678;
  --rule: #dde1e8; --bar: #3467c9; --faint: #b4bdcc; --left: #c9efd4; --right: #ffd4d1;
  --both: #d6e5ff; --warn: #fff3d1 }
@media (prefers-color-scheme: dark) {
  :root { --page: #14171d; --card: #1d222b; --ink: #e4e8ef; --soft: #9aa5b6; --rule: #323a48;
    --bar: #79a5f5; --faint: #4b5566; --left: #1f5533; --right: #702c2b; --both: #29467a;
    --warn: #463a14 } }
* { box-sizing: border-box }
body { margin: 0 auto; padding: 28px 24px 48px; max-width: 1120px; background: var(--page);
  color: var(--ink); font: 15px/1.5 system-ui, sans-serif; overflow-wrap: anywhere }
h1 { margin: 0; font-size: 26px; line-height: 1.25 }
h2 { margin: 32px 0 2px; font-size: 19px }
h3 { margin: 24px 0 8px; font-size: 16px }
h3 small { margin-inline-start: 8px; font-size: 14px; font-weight: 400; color: var(--soft) }
p { margin: 0 0 12px; color: var(--soft) }
a { color: inherit; text-decoration: none }
nav a { margin-right: 18px; color: var(--bar); text-decoration: underline }
.card, .tiles div { background: var(--card); border: 1px solid var(--rule); border-radius: 8px }
.card { margin-bottom: 10px; overflow: hidden; break-inside: avoid }
.tiles { display: flex; flex-wrap: wrap; gap: 10px; margin: 16px 0 10px }
.tiles div { flex: 1 1 140px; padding: 10px 14px }
.tiles dt { color: var(--soft); font-size: 13px }
.tiles dd { margin: 0; font-size: 24px; font-weight: 600 }
.settings { display: flex; flex-wrap: wrap; gap: 2px 22px; margin: 0 0 10px; font-size: 14px }
.settings dt, .settings dd { display: inline; margin: 0 }
.settings dt { color: var(--soft) }
.warning { padding: 8px 14px; border-radius: 8px; background: var(--warn); color: var(--ink) }
.chart { padding: 28px 22px 30px; overflow-x: auto }
.bars { position: relative; display: flex; gap: 3px; height: 130px; min-width: 640px;
  border-bottom: 1px solid var(--faint); font-size: 12px; color: var(--soft); white-space: nowrap }
.bars a { position: relative; flex: 1 1 0; min-width: 0; display: flex; align-items: end }
.bars i { position: relative; width: 100%; background: var(--bar); border-radius: 3px 3px 0 0 }
.bars .under i { background: var(--faint) }
.bars .apart { margin-left: 22px }
.bars .broken i { background:
  linear-gradient(170deg, var(--bar) 24%, var(--card) 25% 29%, var(--bar) 30%) }
.bars b, .bars span { position: absolute; transform: translateX(-50%); font: inherit;
  font-style: normal }
.bars b { bottom: 100%; left: 50% }
.bars span { top: 100%; left: -1px; padding-top: 3px }
.bars .apart span { left: 50% }
.bars .limit { position: absolute; top: -22px; bottom: 0; padding-left: 5px; line-height: 1;
  border-left: 2px dashed var(--ink); color: var(--ink); pointer-events: none }
.bars.limited { margin-top: 14px } .bars.limited .limit { top: -34px }
table { width: 100%; border-collapse: collapse; table-layout: fixed }
th, td { padding: 6px 12px; text-align: start; vertical-align: top }
th { font-size: 13px; font-weight: 400; color: var(--soft); border-bottom: 1px solid var(--rule) }
th b { margin-inline-end: 6px; color: var(--ink) }
.card > table td, th + th { border-left: 1px solid var(--rule) }
.score { width: 76px; text-align: center; font-size: 15px; font-weight: 600; color: var(--bar);
  border-bottom: 0; white-space: nowrap }
.cell { display: flex; gap: 10px; padding: 1px 0 }
.name { flex: 0 0 22%; font-size: 12px; line-height: 21px; color: var(--soft) }
.text { flex: 1; min-width: 0; font-size: 14px; white-space: pre-wrap; tab-size: 4 }
.others { margin: 0 0 24px 28px } .others p { margin-bottom: 6px; font-size: 13px }
.note { margin: 0 4px; padding: 0 7px; border: 1px solid var(--rule); border-radius: 9px;
  font-size: 11px; color: var(--soft); white-space: nowrap; unicode-bidi: isolate }
mark { border-radius: 3px; background: var(--both); color: inherit }
.left mark { background: var(--left) }
.right mark, mark.differs { background: var(--right) }
summary { padding: 6px 12px; border-top: 1px solid var(--rule); font-size: 13px;
  color: var(--soft); cursor: pointer }
details th { border-bottom: 0; padding-bottom: 0 }
@media (max-width: 640px) { body { padding: 16px 10px } .cell { display: block }
  .score { width: 54px } th, td { padding: 6px } }
@media print { * { print-color-adjust: exact } }
"""

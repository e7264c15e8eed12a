"""The names in results' tables, in Japanese. A name that is not here, such as a user's own, stays as it is."""

import re

from epigrad.figures.language import Say

_JAPANESE = {
    "optimal": "最適",
    "no policy": "対策なし",
    "best at the median": "中央値での最適",
    "best schedule": "最適な計画表",
    "own choice": "各自の選択",
    "oldest first": "高齢者優先",
    "most active first": "活動的な層を優先",
    "perfect knowledge": "完全情報",
    "replanning": "再計画",
    "trigger": "発動基準",
    "fixed plan": "固定の計画",
    "fitted": "推定どおり",
    "cases": "報告数",
    "prevalence": "感染中の割合",
    "care taken": "予防行動の強さ",
    "share of the measure in force": "対策の実施度",
    "share of activity given up, by band": "活動量の区分別の削減率",
    "equal ICER": "ICER均等",
    "uniform": "一律",
    "share of activity given up": "活動の削減率",
    "activity given up, by class": "階層別の活動削減量",
    "rate of vaccination": "接種率",
    "rate of treatment": "治療率",
    "share of output saved": "貯蓄率",
    "growth of the population": "人口成長率",
    "days of GDP a head": "1人あたりGDPの日数",
    "deaths": "死亡",
    "lost income": "所得の損失",
    "infections": "感染",
    "doses": "接種回数",
    "consumption": "消費",
    "capital": "資本",
    "peak prevalence": "有病率のピーク",
    "objective": "目的関数",
    "policy": "政策",
    "income part": "うち所得",
    "lives part": "うち人命",
    "doses part": "うち接種",
    "changes part": "うち変更",
    "max violation": "制約の超過",
    "day": "日",
    "year": "年",
    "week": "週",
    "step": "期",
    "time": "時間",
    "t": "時刻",
    "date": "日付",
    "name": "名前",
    "value": "値",
    "parameter": "パラメータ",
    "quantity": "量",
    "median": "中央値",
    "mean": "平均",
    "q05": "5%",
    "q50": "中央値",
    "q95": "95%",
    "identified": "データで決まる",
    "ess bulk": "有効標本数",
    "simulated truth": "真の値（模擬）",
    "region": "地域",
    "scenario": "シナリオ",
    "outcome": "結果",
    "converged": "収束",
    "start": "初期値",
    "iterations": "反復回数",
    "projected gradient": "射影勾配",
    "harm": "被害",
    "cost": "費用",
    "regret": "追加損失",
    "regret se": "追加損失の標準誤差",
    "world": "模擬世界",
    "incidence": "新規感染",
    "new infections": "新規感染",
    "transmission": "伝播率",
    "derivative": "微分",
    "elasticity": "弾力性",
    "stable": "安定",
    "herd immunity threshold": "集団免疫閾値",
    "homogeneous threshold": "均質な場合の閾値",
    "final size": "最終的な感染割合",
    "peak time": "ピークの時刻",
    "attack at peak": "ピークまでの感染割合",
}


def term(name: str, say: Say) -> str:
    """A name of a policy, an outcome, a unit or the like, in words."""
    words = name.replace("_", " ")
    return say(words, _JAPANESE[words]) if words in _JAPANESE else name


def column_in_words(name: object, say: Say) -> str:
    """A column's heading, such as `deaths_no_policy`. The English stays as in the CSV file, so that it can be found."""
    return say(str(name), _compound(str(name).replace("_", " ")) or str(name))


def _compound(words: str) -> str | None:
    if words in _JAPANESE:
        return _JAPANESE[words]
    if indexed := re.fullmatch(r"(.+)(\[.*\])", words):
        return (stem := _compound(indexed[1])) and stem + indexed[2]
    for space in re.finditer(" ", words):
        first, rest = _JAPANESE.get(words[: space.start()]), _compound(words[space.end() :])
        if first and rest:
            return f"{first}（{rest}）"
    return None

"""The names in results' tables, in Japanese. A name that is not here, such as a user's own, stays as it is."""

import re

from epigrad.report.figures.language import Say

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
    "steps in force": "発動中の期数",
    "income part": "うち所得",
    "lives part": "うち人命",
    "doses part": "うち接種",
    "changes part": "うち変更",
    "max violation": "制約の超過",
    "day": "日",
    "year": "年",
    "harm": "被害",
    "incidence": "新規感染",
    "new infections": "新規感染",
    "transmission": "伝播率",
    "herd immunity threshold": "集団免疫閾値",
    "homogeneous threshold": "均質な場合の閾値",
    "final size": "最終的な感染割合",
    "peak time": "ピークの時刻",
    "attack at peak": "ピークまでの感染割合",
    "fold": "折り返し点",
    "threshold": "閾値",
    "hopf": "ホップ分岐",
    "forward": "前進分岐",
    "backward": "後退分岐",
    "peak": "ピーク",
    "peak day": "ピークの日",
    "last week": "前週と同数",
    "last growth": "前週と同じ増加率",
    "homogeneous": "均質",
    "heterogeneous": "異質",
    "homogeneous + drift": "均質＋行動変化",
    "heterogeneous + drift": "異質＋行動変化",
    "critical coverage": "臨界接種割合",
    "critical beta": "臨界の β",
    "critical rate": "臨界接種率",
    "critical cut": "臨界削減率",
    "equivalent cut": "同等の削減率",
    "extra doses": "追加の接種回数",
    "highest r0": "抑えられる最大の r0",
    "endemic prevalence": "常在時の感染中の割合",
    "fold r": "折り返し点の再生産数",
    "fold prevalence": "折り返し点の感染中の割合",
    "r disease free": "感染者のいない状態の再生産数",
    "r vaccinated": "接種後の再生産数",
    "utility part": "うち効用",
    "window": "対策期間",
    "levels": "段階",
    "schedule": "計画表",
}
# Only as headings: in a cell, one of these words could be the name of a region or a parameter.
_COLUMNS = _JAPANESE | {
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
    "region": "地域",
    "scenario": "シナリオ",
    "outcome": "結果",
    "converged": "収束",
    "start": "初期値",
    "iterations": "反復回数",
    "cost": "費用",
    "regret": "追加損失",
    "world": "模擬世界",
    "derivative": "微分",
    "elasticity": "弾力性",
    "stable": "安定",
    "ess bulk": "有効標本数",
    "simulated truth": "真の値（模擬）",
    "projected gradient": "射影勾配",
    "regret se": "追加損失の標準誤差",
    "rule": "規則",
    "meaning": "意味",
    "kind": "種類",
    "direction": "向き",
    "level": "水準",
    "on": "発動",
    "off": "解除",
    "length": "長さ",
    "low": "下限",
    "high": "上限",
    "se": "標準誤差",
    "q25": "25%",
    "q75": "75%",
    "r hat": "R-hat",
    "difference": "差",
    "predicted": "予測",
    "observed": "観測値",
    "so far": "現時点",
    "end": "最終日",
    "horizon": "何週先",
    "method": "予測法",
    "model": "モデル",
    "score": "スコア",
    "rejected": "棄却",
    "targets": "対象週数",
    "wis": "WIS",
    "log wis": "対数WIS",
    "relative wis": "WISの比",
    "relative log wis": "対数WISの比",
    "coverage 50": "50%区間内",
    "coverage 90": "90%区間内",
    "icer": "ICER",
    "activity": "活動量",
    "susceptible": "感受性者",
    "infected": "感染者",
    "removed": "回復者",
    "restriction": "活動制限",
    "factor x": "ファクターX",
    "r t": "R_t",
    "r t paper": "論文の定義の R_t",
    "ever infected": "累積感染割合",
    "care": "予防行動",
    "utility": "効用",
    "income": "所得",
    "lives": "人命",
    "effort": "努力",
    "best": "最良",
    "settled": "収束",
    "feasible": "制約を満たす",
}


def term(name: str, say: Say) -> str:
    """A name of a policy, an outcome, a unit or the like, in words."""
    if flag := re.fullmatch(r"(scale|set|shift) (\w+)=([^@]+)(?:@([\d-]*)(?:\.\.([\d-]*))?)?", name):
        how, target, amount, first, last = flag.groups("")
        return _change(how, target, amount, first, last, say)
    words = name.replace("_", " ")
    return say(words, _JAPANESE[words]) if words in _JAPANESE else name


def _change(how: str, target: str, amount: str, first: str, last: str, say: Say) -> str:
    """A scenario that is named by its flag, such as `scale transmission=0.8@2022-07-15`."""
    what = term(target, say)
    if how == "shift":
        days, early = amount.lstrip("+-"), amount.startswith("-")
        way = say("earlier", "前倒し") if early else say("later", "後ろ倒し")
        return say(f"{what} {days} days {way}", f"{what}を{days}日{way}")
    change = say(f"{what} × {amount}", f"{what}を{amount}倍") if how == "scale" else f"{what} = {amount}"
    if not (first or last):
        return change
    return change + say(f" from {first}" * bool(first) + f" to {last}" * bool(last), f"（{first}〜{last}）")


def column_in_words(name: object, say: Say) -> str:
    """A column's heading, such as `deaths_no_policy`. The English stays as in the CSV file, so that it can be found."""
    return say(str(name), _compound(str(name).replace("_", " ")) or str(name))


def _compound(words: str) -> str | None:
    if words in _COLUMNS:
        return _COLUMNS[words]
    if indexed := re.fullmatch(r"(.+)(\[.*\])", words):
        return (stem := _compound(indexed[1])) and stem + indexed[2]
    for space in re.finditer(" ", words):
        first, rest = _COLUMNS.get(words[: space.start()]), _compound(words[space.end() :])
        if first and rest:
            return f"{first}（{rest}）"
    return None

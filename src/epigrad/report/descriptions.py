"""The built-in models and their parameters, described in Japanese. A user's own descriptions stay as written."""

import re

from epigrad.report.figures.language import Say

_PARAMETERS = {
    "activity of each class": "各階層の活動量",
    "contacts that one person of a row's class has with each column's": "行の階層の1人が列の階層と持つ接触の数",
    "cut in contacts": "接触の削減率",
    "doses that one vaccination takes": "1人の接種に必要な回数",
    "income lost per squared care": "予防行動の2乗あたりの所得の損失",
    "income lost per unit of care": "予防行動1単位あたりの所得の損失",
    "infected at the start": "初期の感染者",
    "infections by one infected person": "感染者1人が生む感染の数",
    "leave the cut out of the run, and only rescale R_t by it": "接触の削減を計算には入れず、R_t だけに掛ける",
    "mean contacts of the infected at the start": "初期の感染者の平均接触数",
    "mean contacts of the susceptible at the start": "初期の感受性者の平均接触数",
    "one contact of each infected person leads back to their infector": "感染者の接触のうち1つは感染源とする",
    "people; Tokyo's by default": "人口（既定は東京都）",
    "points of the quadrature": "数値積分の点の数",
    "rate at which immunity is lost": "免疫が失われる率",
    "rate at which people draw a new activity": "活動量が入れ替わる率",
    "rate at which the infected are removed": "感染者が感染性を失う率",
    "rate at which the latent become infectious": "潜伏期の人が感染性を持つようになる率",
    "rate at which the susceptible are vaccinated": "感受性者の接種率",
    "rate at which the susceptible are vaccinated, or one a class": "感受性者の接種率（階層別も可）",
    "rate of death, and of birth": "死亡率（出生率も同じ）",
    "rate of recovery": "回復率",
    "rate of transmission": "伝播率",
    "reproduction number at the start, unrestricted": "制限がないときの初期の再生産数",
    "rise in r0 for which extra_doses is reckoned": "追加の接種回数を求めるときの r0 の増分",
    "rise of that share with prevalence": "感染中の割合に比例する致死率の増分",
    "rise of that share with the square of prevalence": "感染中の割合の2乗に比例する致死率の増分",
    "risk of infection if vaccinated, as a share": "未接種者に対する接種者の感染リスク",
    "share infected at the start": "初期の感染者の割合",
    "share left susceptible by the first wave": "第1波の後に残る感受性者の割合",
    "share of births that are vaccinated": "出生時に接種を受ける割合",
    "share of contacts kept within a class": "同じ階層内での接触の割合",
    "share of infections that are fatal": "感染致死率",
    "share of infections that are fatal, or one a class": "感染致死率（階層別も可）",
    "share of the infected who are removed": "感染性を失う感染者の割合",
    "share of the people in each class, or their number": "各階層の人口の割合または人数",
    "share of the recovered who return to S and not to V": "回復後に V ではなく S に戻る割合",
    "share of those who are vaccinated": "そのうち接種を受ける割合",
    "share removed at the start": "初期の回復者の割合",
    "share vaccinated at the start": "初期の接種者の割合",
    "squared coefficient of variation of activity": "活動量の変動係数の2乗",
    "susceptible at the start": "初期の感受性者",
    "the form of φ: polynomial, or jones (which has no parameter)": "φ の形（polynomial または jones）",
    "value of a life": "統計的生命価値",
    "weights by which i0 is shared out; activity times share if not given": "i0 を配分する重み（既定は活動量×割合）",
    "years, as in the paper; or days, which turns vsl into the unit of β0": "vsl の単位（years か days）",
    "Λ; mu if not given": "出生数 Λ（既定は mu）",
    "β/γ at the start": "初期の β/γ",
}
_UNITS = {
    "contacts": "接触数",
    "people": "人",
    "people per unit of time": "単位時間あたりの人数",
    "per day": "1日あたり",
    "per day and susceptible": "1日・感受性者1人あたり",
    "per unit of time": "単位時間あたり",
    "share of GDP": "GDP比",
    "share of people": "人口比",
    "years of GDP a head": "1人あたりGDPの年数",
}
_OTHER_PHRASES = {
    "Parameters": "パラメータ",
    "Inputs, which like the parameters may follow a path": "入力（パラメータと同様、時間とともに変えられます）",
    "Results of its own": "このモデル固有の結果",
    "restriction: the share of activity given up": "活動制限（活動の削減率）",
    "factor on every infection": "すべての感染に掛かる倍率",
    "further rate at which immunity is lost, as to a new variant": "変異株などによる追加の免疫喪失率",
    "(unset)": "（未設定）",
    "(required)": "（必須）",
}
_BOUNDS = {"at least": "以上", "above": "より大", "at most": "以下", "below": "未満"}
# These stand in for the prose of a model's docstring. Its equations need no translation.
_MODELS = {
    "network": "活動量は平均 1、分散 c = cv2 のガンマ分布に従い、そのため流行は早く転換します（岩本 2022）。"
    "M は活動量で重み付けした I です。",
    "network-seir": "ネットワークモデルに潜伏期 E（率 σ で感染性を持つ）を加えたものです。"
    "L と M は活動量で重み付けした E と I です。",
    "network-degree": "岩本の原形です。活動量は接触数で、感染者の接触のうち1つは感染源です。"
    "X_S と X_I は感受性者と感染者の平均接触数です。",
    "network-classes": "活動量 a_k、人口割合 p_k の階層からなり、階層 k は活動量のうち z_k を減らします。"
    "ā は平均活動量、ε は階層内の接触の割合です。最後の式は接触行列 C を与えた場合で、q_k = 1 − z_k/a_k です。",
    "network-vaccine": "ガンマ分布の活動量を階層（活動量 a_k）に分け、感染リスクを δ 倍にするワクチンを加えます。",
    "network-waning": "ワクチンのあるネットワークモデルで、免疫が率 ω で減衰し、感染中でない人の活動量が率 ρ で"
    "入れ替わります。e は変異株による追加の免疫の喪失です。",
    "sir": "全員の活動量が同じである、ケルマックとマッケンドリックのモデルです。",
    "seir": "SIR モデルに潜伏期 E（率 σ で感染性を持つ）を加えたものです。",
    "sird": "SIR モデルで、感染性を失う人のうち割合 φ(I) が死亡します。この割合は医療の負荷で上がることがあります。",
    "discrete-sir": "森平の表計算モデルです。人数を1日刻みで計算し、接触を α だけ削減します。",
    "second-wave": "第1波の後に S_T の感受性者が残り、そのうち割合 w が接種を受けてから第2波が来ます。",
    "sir-vaccine": "率 μ の出生と死亡がある SIR モデルで、出生児のうち割合 p が完全なワクチンを接種します。",
    "sisv": "感染しても免疫はつかず、ワクチンは不完全です。接種後の再生産数が 1 未満でも流行が続くことがあります。",
    "prevention": "死亡のある SIR モデルで、各自が死亡リスクと所得の損失 y(x) の和を最小にする予防行動 x を選びます。",
}
_IN_EQUATIONS = {
    ", and at most 1": "（上限 1）",
    ", with ": "、ただし ",
    "convex cost:": "費用が凸：",
    "linear cost:": "費用が線形：",
    ", within [0, 1]": "（0〜1 の範囲）",
    "x = 0 below the level at which vsl φ(I) β0 I = cost, and 1 above it;": "vsl φ(I) β0 I が cost 未満なら x = 0、"
    "超えれば x = 1",
    "at that level x = 1 − 1/(r0 S) holds I there, until S = 1/r0": "等しいときは S = 1/r0 まで x = 1 − 1/(r0 S)",
}


def of_parameter(english: str, say: Say) -> str:
    """A parameter's description, which may end in a comma and its unit."""
    meaning, _, unit = english.rpartition(", ")
    if meaning in _PARAMETERS and unit in _UNITS:
        return say(english, f"{_PARAMETERS[meaning]}（{_UNITS[unit]}）")
    return say(english, _PARAMETERS.get(english, english))


def of_phrase(english: str, say: Say) -> str:
    """One phrase of a model's description: a heading, a meaning, a unit, or a range such as "at least 0"."""
    bounds = [re.fullmatch(rf"({'|'.join(_BOUNDS)}) (\S+)", part) for part in english.split(" and ")]
    if all(bounds):
        return say(english, "、".join(f"{bound[2]} {_BOUNDS[bound[1]]}" for bound in bounds if bound))
    return say(english, (_PARAMETERS | _UNITS | _OTHER_PHRASES).get(english) or getattr(english, "ja", english))


def of_model(name: str, english: str, say: Say) -> str:
    """A model's docstring: a paragraph, its equations, and perhaps more of each in turn."""
    if name not in _MODELS:
        return english
    equations = "\n\n".join(english.split("\n\n")[1::2])
    for words, japanese in _IN_EQUATIONS.items():
        equations = equations.replace(words, japanese)
    return say(english, f"{_MODELS[name]}\n\n{equations}")

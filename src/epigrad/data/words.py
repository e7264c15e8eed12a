"""What the names of columns mean, in English and Japanese, with the commonest words of other publishers."""

import re
import unicodedata
from functools import cached_property, lru_cache


@lru_cache(maxsize=1 << 16)
def fold(text: str) -> str:
    """Lower-case words without accents, however they were joined: newCases, new_cases and "New cases" are one."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    text = re.sub(r"(?<=[a-z])(?=[A-Z\d])|(?<=\d)(?=[A-Za-z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    return " ".join(re.findall(r"[^\W_]+|%", unicodedata.normalize("NFC", text).casefold()))


def key(text: object) -> str:
    """A name as it is compared with what the user typed."""
    return fold(str(text)).replace(" ", "") or str(text)


class Words:
    """A set of words. Latin ones match whole, or as the start of a word with *; the others match anywhere."""

    def __init__(self, words: str) -> None:
        self._words = words

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        patterns = [
            rf"(?<![a-z]){word.replace('*', '[a-z]*').replace('_', ' ?')}(?![a-z])" if word.isascii() else word
            for word in sorted(self._words.split(), key=len, reverse=True)
        ]
        return re.compile("|".join(patterns))

    def __contains__(self, label: str) -> bool:
        return self._pattern.search(fold(label)) is not None

    def removed_from(self, label: str) -> str:
        return self._pattern.sub(" ", fold(label)).strip()

    def make_up(self, label: str) -> bool:
        """Whether the label has these words and no others."""
        return label in self and not self.removed_from(label)


_NEW = (
    "new newly daily neu* nuov* nuev* nouveau* nouvelle* novos incident change increase 新規 日別 日ごと "
    "日毎 前日比 増加数 当日 本日"
)
_CUMULATIVE = "cum cumul* cumsum accumul* acumul* kumul* running to_date ytd so_far 累計 累積 累计 延べ 누적"
_TOTAL = (
    "total totals totale tot sum subtotal all overall both gesamt* summe insgesamt 合計 総数 総計 小計 計 "
    "全体 全年齢 全域 全県"
)
_CASES = (
    "case cases confirm* positiv[eio] positives positivos pos infect* infekt* neuinfekt* fall falle faelle fallzahl* "
    "caso casos casi cas conf incidence notifi* 陽性 感染者 感染数 患者 症例 確診 确诊 확진 報告"
)
_AMOUNT = "count counts number num n value values anzahl reported people persons y 人数 件数 者数 数 人 件 者 値"

NEW, CUMULATIVE, TOTAL, AMOUNT = Words(_NEW), Words(_CUMULATIVE), Words(_TOTAL), Words(_AMOUNT)
TOTAL_VALUE = Words(f"{_TOTAL} {_CUMULATIVE} grand ages age sexes groups regions national nationwide")
SUMMARY_ROW = Words(f"{_TOTAL} {_CUMULATIVE} average mean median max* min* 平均 最大 最小")
WEEKLY = Words("week weekly weeks woche 週")
POPULATION = Words("population pop pop_data popdata einwohner* 人口")

# The first that matches is the column's meaning, so "deaths among confirmed cases" are deaths.
_MEASURES = {
    "derived": Words(
        "avg average mean median smooth* rolling moving ma rate rates ratio per(?!_(?:day|week)) percent* pct % share "
        r"proportion positivity \d+_k \d\d+_days? [2-9]_days? [2-9]_d \d+_tage inzidenz taux tasa "
        r"reproduction rt growth "
        "lower upper weekly_sum 平均 率 (?<!前日)比 割合 定当 定点当 10万 十万 [0-9]日間 直近 再生産"
    ),
    "deaths": Words("death* dead died deceased fatal* tod* verstorben* dece* falleci* muert* morti obitos 死 사망"),
    "stock": Words(
        "active current* hospital* hosp icu intensive severe serious critical ventilat* beds prevalence isolat* "
        "inpatient* ricoverati 重症 入院 療養 現在 病床 中等症 軽症"
    ),
    "other": Words(
        "recover* discharg* cured negativ* admis* admit* suspect* pending population pop popdata calls genes* guariti "
        "陰性 退院 回復 解除 相談 人口 不明 疑 定点数"
    ),
    "doses": Words("dose* shot shots vaccin* jab* booster* impf* 接種 回目"),
    "cases": Words(_CASES),
    "tests": Words("test tests tested testing pcr antigen swabs samples specimens tamponi 検査 検体"),
}
# These tell a stock from a flow only where a reader takes either.
_STATE = Words("bed occup* census infectious ^i$ 在院 有病")
EVENTS = Words("new newly incident admis* admit* hospitali[sz]ations? discharg* 新規 退院")
_ADMISSIONS = Words("admis* admit* adm [a-z]*newadm* hospitali[sz]ations?")
_NOW = Words("current* active occup* census 現在")
_LEAVING = Words("discharg* recover* 退院 解除")
_CODE = Words(
    "code codes id fips iso uid jis zip lat latitude long lon lng longitude index rank codice コード 番号 緯度 経度"
)
_ROW_NUMBER = Words(r"no nr row unnamed_\d+ version 連番")
_PLAIN = Words(
    f"{_NEW} {_CUMULATIVE} {_TOTAL} {_CASES} {_AMOUNT} death* died deceased 死亡 死 of the by per day "
    "date week weekly lab "
    r"\d+ publish* report* tested simulated 各地の 発表 公表 の 日 週"
)

REGION = Words(
    "region* pref* province* state states country countries* county location area* district* city cities municipal* "
    "territor* nation place ward admin geo* jurisdiction canton bundesland land landkreis kreis departement dep "
    "都道府県 府県 県名 市区町村 市町村 自治体 地域 地方公共団体 保健所 居住地 国名"
)
PREFECTURE = Words("pref* jis 都道府県 府県 県コード 地方公共団体")
GROUP = Words("age ages agegroup alter* sex sexe gender geschlecht 年代 年齢 性別")
START = Words("start* begin* commenc* from since first week_of 開始 初日 週初 始 から")
END = Words("end ends ending ended to until last through lifted 終了 最終 週末 解除 まで")
REPORTED = Words("report* publish* publication rep melde* 公表 報告 発表")

_TIME = {
    "weekday": Words("weekday day_of_week dow wochentag 曜"),
    "date": Words(
        r"date dates datum datetime timestamp fecha ^data$ jour meldedatum ^ds$ 日付 月日 日期 日時 "
        r"(?<![0-9当本前])日$ 期間"
    ),
    "week": Words("week wk epiweek yearweek isoweek woche kw semana semaine 週(?!間)"),
    "month": Words("month monat mes mois 月$"),
    "year": Words("year jahr ano annee yr 年$"),
    "day": Words("day days ^t$ time tag dia 日目 日数"),
}


@lru_cache(maxsize=1 << 14)
def measure(label: str) -> str | None:
    """What a column holds: "cases", "deaths", "doses", "tests", "stock", "derived", "code", "other" or unknown."""
    found = next((name for name, words in _MEASURES.items() if label in words), None)
    return "code" if label in _CODE or (found is None and _ROW_NUMBER.make_up(label)) else found


def names_a_stock(label: str) -> bool:
    """Whether a label names people at one time, as "in hospital" does and "hospital admissions" does not."""
    found = measure(label)
    stock = found == "stock" or (found in (None, "cases") and label in _STATE)
    return stock and (label not in EVENTS or label in _NOW) and label not in CUMULATIVE


def names_admissions(label: str) -> bool:
    """Whether a label names people as they enter care. These are new events, as cases are."""
    found = measure(label)
    entering = label in _ADMISSIONS or (found == "stock" and label in EVENTS)
    return entering and found in ("stock", "other") and label not in _NOW and label not in _LEAVING


def is_plain(label: str) -> bool:
    """Whether a label names cases or deaths with nothing to narrow them, as "imported" or "PCR" would."""
    return not _PLAIN.removed_from(label)


def time_role(label: str) -> str | None:
    """Whether a column is named as a "date", "week", "month", "year", "day" or "weekday"."""
    if fold(label) == "日":
        return "day"
    if len(label) > 60 or label in CUMULATIVE:
        return None
    role = next((name for name, words in _TIME.items() if label in words), None)
    return role if measure(label.replace("報告", "")) in (None, "code") else None

"""Diseases by their Japanese and English names: those of Japan's sentinel surveillance (IDWR), and a few more."""

from functools import cache

from epigrad.data import words

COVID = "COVID-19"
#: Mean generation times, or the serial intervals that stand for them. docs/fitting.md gives their sources.
GENERATION_DAYS = {
    COVID: 6.0,
    "influenza": 2.6,
    "RSV": 7.5,
    "measles": 11.7,
    "chickenpox": 14.0,
    "Ebola": 15.3,
    "mumps": 18.0,
    "rubella": 18.3,
    "pertussis": 22.8,
}

_NAMES = (
    "インフルエンザ, influenza, flu, seasonal influenza",
    "RSウイルス感染症, RSV, RSV infection, RS virus, RS virus infection, respiratory syncytial virus, "
    "respiratory syncytial virus infection",
    "咽頭結膜熱, pharyngoconjunctival fever, PCF",
    "A群溶血性レンサ球菌咽頭炎, group A streptococcal pharyngitis, streptococcal pharyngitis, strep throat, "
    "GAS pharyngitis, GAS",
    "感染性胃腸炎, infectious gastroenteritis, gastroenteritis",
    "水痘, chickenpox, varicella",
    "手足口病, hand foot and mouth disease, hand foot and mouth, hand foot mouth disease, hand foot mouth, HFMD",
    "伝染性紅斑, erythema infectiosum, fifth disease",
    "突発性発しん, 突発性発疹, exanthem subitum, exanthema subitum, roseola",
    "百日咳, pertussis, whooping cough",
    "ヘルパンギーナ, herpangina",
    "流行性耳下腺炎, mumps",
    "急性出血性結膜炎, acute hemorrhagic conjunctivitis, acute haemorrhagic conjunctivitis, AHC",
    "流行性角結膜炎, epidemic keratoconjunctivitis, EKC",
    "細菌性髄膜炎, bacterial meningitis",
    "無菌性髄膜炎, aseptic meningitis",
    "マイコプラズマ肺炎, mycoplasma pneumonia, mycoplasma",
    "クラミジア肺炎, chlamydial pneumonia, chlamydia pneumonia",
    "感染性胃腸炎(ロタウイルス), rotavirus, rotavirus gastroenteritis, infectious gastroenteritis (rotavirus)",
    "新型コロナウイルス感染症, COVID-19, COVID, SARS-CoV-2",
    "急性呼吸器感染症, acute respiratory infection, ARI",
    "麻しん, measles, 麻疹",
    "風しん, rubella, 風疹, German measles",
    "エボラ出血熱, Ebola, Ebola virus disease",
    # These are listed so that they are not taken for influenza.
    "鳥インフルエンザ, avian influenza, avian flu, bird flu",
    "パラインフルエンザ, parainfluenza",
    "インフルエンザ菌, Haemophilus influenzae",
)


def other_names(disease: str) -> list[str]:
    """What else a file may call a disease."""
    groups = (names.split(", ") for names in _NAMES)
    return next((names for names in groups if words.key(disease) in map(words.key, names)), [])


def named_in(text: str) -> set[str]:
    """Find the diseases that a text names, each by its first English name."""
    found = set()
    for name, disease in _by_length():
        if text in name:
            found.add(disease)
            text = name.removed_from(text)
    return found


@cache
def _by_length() -> list[tuple[words.Words, str]]:
    """The longest names first, so that German measles is not measles."""
    groups = [names.split(", ") for names in _NAMES]
    pairs = [(words.fold(name), next(filter(str.isascii, names))) for names in groups for name in names]
    return [
        (words.Words(name.replace(" ", "_" if name.isascii() else ".?")), disease)
        for name, disease in sorted(pairs, key=lambda pair: -len(pair[0]))
    ]

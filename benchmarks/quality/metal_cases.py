"""The implants of the metal benchmark. Those in `UNSEEN` had no part in choosing the method."""

from benchmarks.quality.implanted_scans import Implanted, Rod


def _ball(material: str, radius: float, y: float, x: float, z: float = 0) -> Rod:
    return Rod(material, radius, (z, y, x), (z, y, x))


def _screws(material: str, y: float, x: float) -> tuple[Rod, ...]:
    return tuple(
        Rod(material, 3, (0, y + 22, x + side * 20), (0, y - 20, x + side * 9)) for side in (-1, 1)
    )


def _hips(material: str, radius: float, y: float, apart: float) -> tuple[Rod, ...]:
    return tuple(_ball(material, radius, y + 2 * side, side * apart / 2) for side in (-1, 1))


_FILLINGS = tuple(
    _ball("steel", *place) for place in ((3, 25, -27), (2.5, 38, -28), (3.5, 26, 24), (2, 47, 14))
)
_NECK = tuple(Rod("titanium", 2, (0, -52, side * 20), (0, -24, side * 11)) for side in (-1, 1))
_STEMS = tuple(Rod("titanium", 12, (-14, 8, side * 80), (10, 0, side * 68)) for side in (-1, 1))
_PLATE = (Rod("titanium", 1.5, (0, 0, -47), (0, 30, -33)), _ball("steel", 3, 35, 24))
_JOINED = Rod("titanium", 7, (0, 30, -95), (0, 0, -70)), _ball("steel", 10, -4, -66)
_RODS = (*_screws("titanium", 58, -10), _ball("steel", 3, 84, -31), _ball("steel", 3, 84, 11))
_STERNUM = Rod("titanium", 2, (0, -95, -22), (0, -97, 20)), _ball("steel", 7, -75, 80)
_CLIPS = Rod("steel", 1.5, (0, -35, -22), (0, -24, -12)), _ball("titanium", 7, -28, 25)

TUNED = {
    "chest-screws": Implanted("chest", 0.2, (256, 256), _screws("titanium", 46, -8)),
    "chest-titanium-hips": Implanted("chest", 0.1, (256, 256), _hips("titanium", 16, 0, 170)),
    "chest-steel-hips": Implanted("chest", 0.1, (256, 256), _hips("steel", 14, -10, 160)),
    "head-fillings": Implanted("head", 0.5, (192, 192), _FILLINGS),
    "head-screws": Implanted("head", 0.85, (192, 192), _NECK),
    "chest-steel-screws": Implanted("chest", 0.5, (256, 256), _screws("steel", 70, -12), kvp=140),
    "chest-shoulders": Implanted(
        "chest", 0.8, (256, 256), _hips("titanium", 20, 20, 270), 240, 3e5, kvp=100
    ),
    "chest-two-alloys": Implanted("chest", 0.15, (256, 256), _JOINED, kvp=140),
    "chest-rods": Implanted("chest", 0.35, (256, 256), _RODS, 400, 5e5),
    "head-3d": Implanted("head", 0.52, (32, 96, 96), _FILLINGS, views=180),
}
UNSEEN = {
    "head-plate": Implanted("head", 0.7, (192, 192), _PLATE, 300, 2e5, kvp=100),
    "chest-sternum": Implanted("chest", 0.6, (256, 256), _STERNUM, 300, 4e5),
    "head-clips": Implanted("head", 0.3, (192, 192), _CLIPS, 240, 5e5, kvp=110),
    "chest-3d-hips": Implanted("chest", 0.15, (64, 192, 192), _STEMS, views=180),
}
CASES = TUNED | UNSEEN

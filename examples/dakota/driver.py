"""A Dakota analysis driver, python driver.py PARAMS RESULTS: the least sheet for a can."""

import math
import sys

with open(sys.argv[1]) as file:
    entries = {tag: value for value, tag in (line.split() for line in file)}
radius, height = float(entries["radius"]), float(entries["height"])
requests = [int(value) for tag, value in entries.items() if tag.startswith("ASV_")]

area = 2 * math.pi * radius * (radius + height)
area_slopes = 2 * math.pi * (2 * radius + height), 2 * math.pi * radius
volume = math.pi * radius**2 * height
volume_slopes = 2 * math.pi * radius * height, math.pi * radius**2

with open(sys.argv[2], "w") as results:
    if height > 10 * radius:
        print("FAIL: the can buckles", file=results)
    else:
        print(area, "area", file=results)
        print(volume, "volume", file=results)
        for request, slopes in zip(requests, (area_slopes, volume_slopes), strict=True):
            if request & 2:
                print("[", *slopes, "]", file=results)

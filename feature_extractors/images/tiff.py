"""The TIFF files that Pillow misreads or refuses: deep or float colour, stored by pixel or plane by plane."""

import io

import numpy as np
from PIL import Image

from feature_extractors.errors import UnreadableImage

# How to turn the pixels upright for each EXIF orientation: whether to transpose, then the axes to reverse.
_TURNS = {
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}


def tiff_values(data: bytes, most_pixels: int) -> np.ndarray | None:
    """The first page as (height, width, 1, 3 or 4), or None if it is better left to Pillow."""
    import tifffile

    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages.first
        planar = page.samplesperpixel > 1 and page.planarconfig == tifffile.PLANARCONFIG.SEPARATE
        has_alpha = page.samplesperpixel == 4 and any(page.extrasamples)
        if page.imagewidth * page.imagelength > most_pixels:
            raise Image.DecompressionBombError
        if page.photometric not in (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB) and not planar:
            return None
        if page.samplesperpixel not in (1, 3) and not has_alpha:
            raise UnreadableImage(
                f"it has {page.samplesperpixel} bands, and a picture has one, or three and perhaps opacity"
            )
        try:
            values = page.asarray()
        except (ValueError, ImportError, NotImplementedError) as error:
            if "imagecodecs" not in str(error):
                raise
            if not planar and (page.samplesperpixel == 1 or page.sampleformat == tifffile.SAMPLEFORMAT.UINT):
                return None
            raise UnreadableImage("its compression needs another package: pip install imagecodecs") from error
        transpose, reverse = _TURNS.get(page.tags.valueof("Orientation", 1), (False, ()))
        values = (np.moveaxis(values, 0, -1) if planar else values).reshape(page.imagelength, page.imagewidth, -1)
    return np.flip(values.swapaxes(0, 1) if transpose else values, reverse)

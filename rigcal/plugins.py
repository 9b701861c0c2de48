"""What a package needs to add a camera or LiDAR source. These names are public."""

from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.files.schema import Schema as Options
from rigcal.models.scan import Scan
from rigcal.sensors.source import CameraSource, LidarSource, LiveSource, Sample

__all__ = ["CameraSource", "InputError", "LidarSource", "LiveSource", "Options", "Sample", "Scan", "SourceSpec"]

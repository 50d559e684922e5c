from mixwell.data.builder import NONE as NONE
from mixwell.data.builder import choose_centre as choose_centre

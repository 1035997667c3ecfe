# The base of context managers whose cleanup must survive Ctrl-C.
#
# It is compiled not for speed, but because Python runs no signal handler inside compiled code.

class Scope:
    def __class_getitem__(cls, given):
        return cls

    def __enter__(self):
        try:
            return self._begin()
        except BaseException:
            self._end()
            raise

    def __exit__(self, kind, error, traceback):
        try:
            self._finish(error)
            self._end()
        except BaseException:
            self._end()
            raise

    def _finish(self, error):
        pass

from jaxsddp.formats.files import check_free

__all__ = ["check_free"]

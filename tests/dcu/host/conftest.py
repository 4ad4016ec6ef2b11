from tests.support import host

cabinet = host.cabinet

"""An S3 server on loopback with the bucket `backups`. It prints its port.

While the file named by the argument exists, it fails the second part of each upload, and notes
that in the file.
"""

import logging
import os
import sys

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server

s3 = create_backend_app("s3")
assert s3.test_client().put("/backups").status_code == 200


def serve(request, respond):
    if "partNumber=2" in request["QUERY_STRING"] and os.path.exists(sys.argv[1]):
        with open(sys.argv[1], "a") as note:
            note.write("cut\n")
        respond("503 Service Unavailable", [])
        return []
    # The client gives this flag a value, and moto knows it only without one.
    for name in ["QUERY_STRING", "RAW_URI", "REQUEST_URI"]:
        request[name] = request[name].replace("uploads=1", "uploads")
    return s3(request, respond)


logging.getLogger("werkzeug").setLevel(logging.ERROR)
server = make_server("127.0.0.1", 0, serve, threaded=True)
print(server.port, flush=True)
server.serve_forever()

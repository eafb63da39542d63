"""A client of the API that has nothing of FluidFS but the stubs of fluidfs.proto.

Usage: client.py ADDRESS AUTHORITY.pem TOKEN FILE

It writes below /py, and uploads FILE as /py/big in two attempts.
"""

import hashlib
import sys
import threading
import time

import grpc

import fluidfs_pb2 as pb
import fluidfs_pb2_grpc

address, authority, token, source = sys.argv[1:]

credentials = grpc.composite_channel_credentials(
    grpc.ssl_channel_credentials(open(authority, "rb").read()),
    grpc.access_token_call_credentials(token),
)
options = [("grpc.ssl_target_name_override", "api.fluidfs.invalid"), ("grpc.enable_http_proxy", 0)]
files = fluidfs_pb2_grpc.FilesStub(grpc.secure_channel(address, credentials, options))


def refused(code, call, request):
    try:
        call(request)
    except grpc.RpcError as error:
        assert error.code() == code, error
    else:
        raise AssertionError(f"{request} was not refused")


watch = files.Watch(pb.WatchRequest(path="/py"))
next(watch)

first = files.Put(pb.PutRequest(path="/py/hello", data=b"hello", if_absent=True))
assert first.committed
for _ in range(2):
    files.Append(pb.AppendRequest(path="/py/hello", data=b" from Python", options=pb.WriteOptions(request_id="1")))
refused(grpc.StatusCode.ABORTED, files.Put, pb.PutRequest(path="/py/hello", if_version=first.version))
refused(grpc.StatusCode.PERMISSION_DENIED, files.Put, pb.PutRequest(path="/elsewhere"))
refused(grpc.StatusCode.NOT_FOUND, files.Stat, pb.StatRequest(path="/py/big"))
assert b"".join(r.data for r in files.Get(pb.GetRequest(path="/py/hello", offset=6))) == b"from Python"
assert any(event.path == "/py/hello" for response in watch for event in response.events)
watch.cancel()

content, size = open(source, "rb").read(), 1 << 20
pieces = [content[at : at + size] for at in range(0, len(content), size)]
chunks = [pb.Chunk(offset=i * size, size=len(p), sha256=hashlib.sha256(p).digest()) for i, p in enumerate(pieces)]
start = pb.UploadRequest(start=pb.PutRequest(path="/py/big"))
cut_off = threading.Event()


def missing():
    return list(files.Missing(pb.MissingRequest(path="/py/big", chunks=chunks)).missing)


def two_pieces():
    yield from [start, pb.UploadRequest(data=pieces[0]), pb.UploadRequest(data=pieces[1])]
    cut_off.wait()


upload = files.Upload.future(two_pieces())
while 1 in missing():
    assert not upload.done(), upload.exception()
    time.sleep(0.01)
upload.cancel()
cut_off.set()

lacking = missing()
assert lacking == list(range(2, len(pieces))), lacking
rest = [pb.UploadRequest(data=p) if i in lacking else pb.UploadRequest(chunk=chunks[i]) for i, p in enumerate(pieces)]
assert files.Upload(iter([start] + rest)).size == len(content)
assert sorted(e.name for e in files.List(pb.ListRequest(path="/py")).entries) == ["big", "hello"]

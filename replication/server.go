package replication

import (
	"cmp"
	"context"
	"errors"
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

const maxRequestHashes = 1024

// server answers other nodes from the local store alone.
type server struct {
	blobpb.UnimplementedBlobsServer
	s *Service
}

func (v server) Fetch(request *blobpb.FetchRequest, stream grpc.ServerStreamingServer[blobpb.Delivery]) error {
	hashes, err := parseHashes(request.GetHashes())
	if err != nil {
		return err
	}
	caller := v.s.peer(transport.Caller(stream.Context()).ID)
	caller.download.set(request.GetBytesPerSecond())
	out := packer{ctx: stream.Context(), to: caller, send: func(pieces []*blobpb.Piece) error {
		return stream.Send(&blobpb.Delivery{Pieces: pieces})
	}}
	var doubt error // a copy that could not be read may yet be good
	send := func(names ...chunk.Hash) (sent bool, err error) {
		for _, name := range names {
			switch packed, err := v.s.store.Export(name); {
			case err == nil:
				if sent, err = true, out.add(name, packed); err != nil {
					return true, err
				}
			case !absent(err):
				doubt = storeStatus(err)
			}
		}
		return sent, nil
	}
	whole := func(blob chunk.Hash) (bool, error) { return send(blob) }
	fragments := func(blob chunk.Hash) (bool, error) {
		names, err := v.s.store.Forms(blob)
		if err != nil {
			doubt = storeStatus(err)
		}
		return send(names...)
	}
	best, otherwise := whole, fragments
	if request.GetFragmentsFirst() {
		best, otherwise = fragments, whole
	}
	for _, blob := range hashes {
		sent, err := best(blob)
		if !sent {
			_, err = otherwise(blob)
		}
		if err != nil {
			return err
		}
	}
	return cmp.Or(out.flush(), doubt)
}

func (v server) Survey(_ context.Context, request *blobpb.Hashes) (*blobpb.Missing, error) {
	if request.GetAnyForm() {
		return sift(request.GetHashes(), v.s.hasAnyForm)
	}
	return sift(request.GetHashes(), v.s.has)
}

// sift lists the hashes that find does not find.
func sift(raw [][]byte, find func(chunk.Hash) (bool, error)) (*blobpb.Missing, error) {
	hashes, err := parseHashes(raw)
	if err != nil {
		return nil, err
	}
	missing := new(blobpb.Missing)
	for i, h := range hashes {
		found, err := find(h)
		if err != nil {
			return nil, storeStatus(err)
		}
		if !found {
			missing.Positions = append(missing.Positions, uint32(i))
		}
	}
	return missing, nil
}

// lacking spreads a reply over the n hashes of its request.
func lacking(missing *blobpb.Missing, n int) ([]bool, error) {
	lacks := make([]bool, n)
	for _, i := range missing.GetPositions() {
		if int64(i) >= int64(n) {
			return nil, errors.New("the reply names a blob that the request did not")
		}
		lacks[i] = true
	}
	return lacks, nil
}

func parseHash(raw []byte) (chunk.Hash, error) {
	if len(raw) != len(chunk.Hash{}) {
		return chunk.Hash{}, status.Errorf(codes.InvalidArgument, "a hash of %d bytes", len(raw))
	}
	return chunk.Hash(raw), nil
}

func parseHashes(raw [][]byte) (hashes []chunk.Hash, err error) {
	if len(raw) > maxRequestHashes {
		return nil, status.Errorf(codes.InvalidArgument, "%d hashes, over the limit of %d", len(raw), maxRequestHashes)
	}
	hashes = make([]chunk.Hash, len(raw))
	for i := range raw {
		if hashes[i], err = parseHash(raw[i]); err != nil {
			return nil, err
		}
	}
	return hashes, nil
}

func storeStatus(err error) error {
	code := codes.Internal
	switch {
	case errors.Is(err, syscall.ENOSPC):
		code = codes.ResourceExhausted
	case errors.Is(err, blobstore.ErrCorrupt):
		code = codes.DataLoss
	}
	return status.Error(code, err.Error())
}

package client

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"github.com/fluidfs/fluidfs/api"
)

const chunkBytes = api.MaxDataBytes

// Upload is Put for content that is not in memory, and must not change during the
// call. It sends only what the node lacks: not what an earlier upload to the path
// left there before it was cut off, even one by another process, nor what the
// file has in the same place already.
func (c *Client) Upload(ctx context.Context, path string, content io.ReaderAt, size int64, opts ...Option) (Result, error) {
	return c.upload(ctx, "upload", path, content, size, opts)
}

func (c *Client) upload(ctx context.Context, op, path string, content io.ReaderAt, size int64, opts []Option) (Result, error) {
	if size < 0 {
		return Result{}, failure(op, path, invalid("the size is negative"))
	}
	u := &upload{content: content, size: size, fewest: map[*node]int{}}
	return c.write(ctx, op, path, opts, func(n *node, w *write) (*api.WriteResponse, error) {
		if size > chunkBytes {
			return u.attempt(ctx, n, w)
		}
		data, err := u.read(0)
		if err != nil {
			return nil, err
		}
		return n.Put(ctx, w.put(data))
	})
}

type upload struct {
	content io.ReaderAt
	size    int64
	sums    [][sha256.Size]byte // of the chunks so far
	fewest  map[*node]int       // chunks that each node has ever lacked
}

func (u *upload) chunks() int { return int((u.size + chunkBytes - 1) / chunkBytes) }

func (u *upload) span(i int) (offset, size int64) {
	offset = int64(i) * chunkBytes
	return offset, min(chunkBytes, u.size-offset)
}

func (u *upload) read(i int) ([]byte, error) {
	offset, size := u.span(i)
	data := make([]byte, size)
	if n, err := u.content.ReadAt(data, offset); n < len(data) {
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return nil, fmt.Errorf("reading the content at byte %d: %w", offset+int64(n), err)
	}
	return data, nil
}

func (u *upload) name(i int) *api.Chunk {
	offset, size := u.span(i)
	return &api.Chunk{Offset: uint64(offset), Size: uint32(size), Sha256: u.sums[i][:]}
}

// missing returns the chunks that a node lacks.
func (u *upload) missing(ctx context.Context, n *node, path string) (map[int]bool, error) {
	lacks := map[int]bool{}
	for first := 0; first < u.chunks(); first += api.MaxChunks {
		request := &api.MissingRequest{Path: path}
		for i := first; i < min(first+api.MaxChunks, u.chunks()); i++ {
			if i == len(u.sums) {
				data, err := u.read(i)
				if err != nil {
					return nil, err
				}
				u.sums = append(u.sums, sha256.Sum256(data))
			}
			request.Chunks = append(request.Chunks, u.name(i))
		}
		reply, err := n.Missing(ctx, request)
		if err != nil {
			return nil, err
		}
		for _, i := range reply.GetMissing() {
			lacks[first+int(i)] = true
		}
	}
	return lacks, nil
}

func (u *upload) attempt(ctx context.Context, n *node, w *write) (*api.WriteResponse, error) {
	lacks, err := u.missing(ctx, n, w.path)
	if err != nil {
		return nil, err
	}
	if fewest, tried := u.fewest[n]; !tried || len(lacks) < fewest {
		u.fewest[n] = len(lacks)
		w.rounds.advanced()
	}
	// A stream that is cancelled changes nothing, while one that is closed would
	// commit what it has.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := n.Upload(ctx)
	if err != nil {
		return nil, err
	}
	err = stream.Send(&api.UploadRequest{Part: &api.UploadRequest_Start{Start: w.put(nil)}})
	for i := 0; err == nil && i < u.chunks(); i++ {
		part := &api.UploadRequest{Part: &api.UploadRequest_Chunk{Chunk: u.name(i)}}
		if lacks[i] {
			data, err := u.read(i)
			if err != nil {
				return nil, err
			}
			if sha256.Sum256(data) != u.sums[i] {
				return nil, errors.New("the content changed while it was being uploaded")
			}
			part.Part = &api.UploadRequest_Data{Data: data}
		}
		err = stream.Send(part)
	}
	if err != nil && !errors.Is(err, io.EOF) { // after EOF the node's answer follows
		return nil, err
	}
	return stream.CloseAndRecv()
}

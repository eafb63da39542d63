package client

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"

	"github.com/fluidfs/fluidfs/api"
)

// Get returns the content of a file, or a [Range] of it.
func (c *Client) Get(ctx context.Context, path string, opts ...Option) ([]byte, Info, error) {
	f, err := c.open(ctx, "get", path, opts)
	if err != nil {
		return nil, Info{}, err
	}
	defer f.Close()
	var data bytes.Buffer
	if _, err := data.ReadFrom(f); err != nil {
		return nil, Info{}, err
	}
	return data.Bytes(), f.info, nil
}

// Open starts to read a file of any size. The context lasts for all its reads.
func (c *Client) Open(ctx context.Context, path string, opts ...Option) (*File, error) {
	return c.open(ctx, "open", path, opts)
}

// File reads one version of a file, from another node if its own fails. It must
// be closed, and is not safe for concurrent use.
type File struct {
	ctx           context.Context
	cluster       *cluster
	path, spelled string
	info          Info
	served        *api.Served // any node that has got so far knows the version
	offset, end   int64
	closed        bool

	data    []byte // received, and starting at offset
	node    *node  // that served last
	stream  api.Files_GetClient
	release func()
}

// download is the first message of a Get, and the stream of the others.
type download struct {
	*api.GetResponse
	node   *node
	stream api.Files_GetClient
}

func get(path, version string, offset, length int64) request[download] {
	return func(ctx context.Context, n *node, demands []*api.Consistency) (d download, err error) {
		d.node = n
		d.stream, err = n.Get(ctx, &api.GetRequest{Path: path, Version: version, Offset: uint64(offset), Length: uint64(length), Consistency: demands})
		if err == nil {
			d.GetResponse, err = d.stream.Recv()
		}
		return d, err
	}
}

func (c *Client) open(ctx context.Context, op, path string, opts []Option) (*File, error) {
	spelled, o, err := c.prepare(op, path, opts)
	if err != nil {
		return nil, failure(op, path, err)
	}
	d, release, err := read(ctx, c, spelled, o, get(spelled, o.version, o.offset, o.length))
	if err != nil {
		return nil, failure(op, path, err)
	}
	f := &File{
		ctx: ctx, cluster: c.cluster, path: path, spelled: spelled, info: infoOf(d.GetInfo()), served: d.GetServed(),
		offset: o.offset, data: d.GetData(), node: d.node, stream: d.stream, release: release,
	}
	if f.end = f.info.Size; o.length > 0 && o.length < f.end-o.offset {
		f.end = o.offset + o.length
	}
	return f, nil
}

// Info describes the version that is being read.
func (f *File) Info() Info { return f.info }

// Read implements [io.Reader].
func (f *File) Read(p []byte) (int, error) {
	switch {
	case f.closed:
		return 0, failure("read", f.path, fs.ErrClosed)
	case f.offset >= f.end:
		return 0, io.EOF
	}
	for len(f.data) == 0 {
		if err := f.receive(); err != nil {
			return 0, failure("read", f.path, err)
		}
	}
	n := copy(p, f.data)
	f.data, f.offset = f.data[n:], f.offset+int64(n)
	return n, nil
}

func (f *File) receive() error {
	if f.stream != nil {
		message, err := f.stream.Recv()
		if f.data = message.GetData(); err == nil {
			return nil
		}
		f.hangUp()
		if errors.Is(err, io.EOF) {
			return io.ErrUnexpectedEOF
		}
		if !retryable(err) {
			return err
		}
	}
	ask := get(f.spelled, f.info.Version, f.offset, f.end-f.offset)
	demand := &api.Consistency{AtLeast: floorOf(f.served.GetReplicas()).positions()}
	d, release, err := readAnywhere(f.ctx, f.cluster, slices.Index(f.cluster.nodes, f.node), []*api.Consistency{demand}, func(ctx context.Context, n *node, demands []*api.Consistency) (download, error) {
		// A node that has the version but cannot get at its content has failed too.
		d, err := ask(ctx, n, demands)
		for err == nil && len(d.GetData()) == 0 {
			d.GetResponse, err = d.stream.Recv()
		}
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return d, err
	})
	if err == nil {
		f.data, f.node, f.stream, f.release = d.GetData(), d.node, d.stream, release
	}
	return err
}

// Seek implements [io.Seeker].
func (f *File) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += f.offset
	case io.SeekEnd:
		offset += f.end
	default:
		offset = -1
	}
	switch skip := offset - f.offset; {
	case f.closed:
		return 0, failure("seek", f.path, fs.ErrClosed)
	case offset < 0:
		return 0, failure("seek", f.path, fs.ErrInvalid)
	case skip >= 0 && skip <= int64(len(f.data)):
		f.data = f.data[skip:]
	default:
		f.hangUp()
	}
	f.offset = offset
	return offset, nil
}

// Close ends the read.
func (f *File) Close() error {
	f.hangUp()
	f.closed = true
	return nil
}

func (f *File) hangUp() {
	f.release()
	f.data, f.stream = nil, nil
}

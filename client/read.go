package client

import (
	"context"
	"io/fs"
	"iter"
	"time"

	"github.com/fluidfs/fluidfs/api"
)

// Info describes a file of any type.
type Info struct {
	Name string // the last part of its path; empty for "/"
	Size int64
	// Mode is its type, and the permission bits that mounts show.
	Mode     fs.FileMode
	Modified time.Time
	// Version names the content of a regular file, alike at every node.
	Version string
	Target  string // of a symbolic link
}

func infoOf(info *api.Info) Info {
	mode := fs.FileMode(info.GetMode()).Perm()
	switch info.GetType() {
	case api.Type_TYPE_FILE:
	case api.Type_TYPE_DIRECTORY:
		mode |= fs.ModeDir
	case api.Type_TYPE_SYMLINK:
		mode |= fs.ModeSymlink
	default:
		mode |= fs.ModeIrregular
	}
	return Info{
		Name: unspell(info.GetName()), Size: int64(info.GetSize()), Mode: mode,
		Modified: time.Unix(0, info.GetModifiedUnixNanos()), Version: info.GetVersion(), Target: unspell(info.GetTarget()),
	}
}

// Stat describes what is at a path.
func (c *Client) Stat(ctx context.Context, path string, opts ...Option) (Info, error) {
	spelled, o, err := c.prepare("stat", path, opts)
	if err != nil {
		return Info{}, failure("stat", path, err)
	}
	reply, release, err := read(ctx, c, spelled, o, func(ctx context.Context, n *node, demands []*api.Consistency) (*api.StatResponse, error) {
		return n.Stat(ctx, &api.StatRequest{Path: spelled, Consistency: demands})
	})
	if err != nil {
		return Info{}, failure("stat", path, err)
	}
	release()
	return infoOf(reply.GetInfo()), nil
}

// List yields the entries of a directory in no particular order, or ends with an
// error. An entry that is there throughout comes exactly once.
func (c *Client) List(ctx context.Context, path string, opts ...Option) iter.Seq2[Info, error] {
	return func(yield func(Info, error) bool) {
		spelled, o, err := c.prepare("list", path, opts)
		if err != nil {
			yield(Info{}, failure("list", path, err))
			return
		}
		for next := ""; ; {
			token := next // an abandoned attempt may still be reading it
			page, release, err := read(ctx, c, spelled, o, func(ctx context.Context, n *node, demands []*api.Consistency) (*api.ListResponse, error) {
				return n.List(ctx, &api.ListRequest{Path: spelled, PageToken: token, Consistency: demands})
			})
			if err != nil {
				yield(Info{}, failure("list", path, err))
				return
			}
			release()
			for _, entry := range page.GetEntries() {
				if !yield(infoOf(entry), nil) {
					return
				}
			}
			if next = page.GetNextPageToken(); next == "" {
				return
			}
		}
	}
}

// response is the first message of the answer to a read.
type response interface{ GetServed() *api.Served }

// servedOf returns the state that answered a read, even if with a refusal.
func servedOf(reply response, err error) *api.Served {
	if err != nil {
		return refusalOf(err).GetServed()
	}
	return reply.GetServed()
}

// request asks one node. Several may run at once.
type request[R response] func(context.Context, *node, []*api.Consistency) (R, error)

// read gets an answer from some node. Unless it fails, the request's context
// lasts until release is called, so that a stream can go on.
func read[R response](ctx context.Context, c *Client, path string, o options, ask request[R]) (reply R, release func(), err error) {
	if c.session != nil {
		return readInSession(ctx, c, path, o, ask)
	}
	return readAnywhere(ctx, c.cluster, c.cluster.preferred(), nil, ask)
}

func readAnywhere[R response](ctx context.Context, c *cluster, first int, demands []*api.Consistency, ask request[R]) (reply R, release func(), err error) {
	ctx, release = context.WithCancel(ctx)
	err = c.rounds().failover(ctx, first, func(n *node) (err error) {
		reply, err = ask(ctx, n, demands)
		return err
	})
	if err != nil {
		release()
	}
	return reply, release, err
}

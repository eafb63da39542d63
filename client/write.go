package client

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/fluidfs/fluidfs/api"
)

// Result is the answer to a write.
type Result struct {
	// Committed says that the write is durable in the cluster. Otherwise an
	// eventual node has accepted it: it is on that node's disk and commits when
	// it can, perhaps as a conflict copy. See [WaitForCommit].
	Committed bool
	// Version and Size are those of the file after Put, Upload or Append.
	Version string
	Size    int64
}

// Put creates or replaces a file, atomically, and makes any missing parents.
func (c *Client) Put(ctx context.Context, path string, data []byte, opts ...Option) (Result, error) {
	if len(data) > api.MaxDataBytes {
		return c.upload(ctx, "put", path, bytes.NewReader(data), int64(len(data)), opts)
	}
	return c.write(ctx, "put", path, opts, func(n *node, w *write) (*api.WriteResponse, error) {
		return n.Put(ctx, w.put(data))
	})
}

// Append adds up to 1 MiB to the end of a file, atomically. It makes the file and
// its parents if they are missing.
func (c *Client) Append(ctx context.Context, path string, data []byte, opts ...Option) (Result, error) {
	if len(data) > api.MaxDataBytes {
		return Result{}, failure("append", path, invalid("one append has at most %d bytes: make several", api.MaxDataBytes))
	}
	return c.write(ctx, "append", path, opts, func(n *node, w *write) (*api.WriteResponse, error) {
		return n.Append(ctx, &api.AppendRequest{Path: w.path, Data: data, IfVersion: w.version, IfSize: w.size, Options: w.common})
	})
}

// Mkdir makes a directory and its parents. It is no error if it is there.
func (c *Client) Mkdir(ctx context.Context, path string, opts ...Option) (Result, error) {
	return c.write(ctx, "mkdir", path, opts, func(n *node, w *write) (*api.WriteResponse, error) {
		return n.Mkdir(ctx, &api.MkdirRequest{Path: w.path, Options: w.common})
	})
}

// Rename moves a file or a directory, atomically, into a directory that exists.
// A directory cannot leave its container. It always waits for the commit.
func (c *Client) Rename(ctx context.Context, path, newPath string, opts ...Option) (Result, error) {
	to, err := spell(newPath)
	if err != nil {
		return Result{}, failure("rename", newPath, err)
	}
	return c.write(ctx, "rename", path, opts, func(n *node, w *write) (*api.WriteResponse, error) {
		return n.Rename(ctx, &api.RenameRequest{Path: w.path, NewPath: to, IfVersion: w.version, IfAbsent: w.absent, Options: w.common})
	}, to)
}

// Delete removes a file or an empty directory.
func (c *Client) Delete(ctx context.Context, path string, opts ...Option) (Result, error) {
	return c.write(ctx, "delete", path, opts, func(n *node, w *write) (*api.WriteResponse, error) {
		return n.Delete(ctx, &api.DeleteRequest{Path: w.path, IfVersion: w.version, Options: w.common})
	})
}

// newRequestID begins with the time, in steps of 64 ms that come round again after an
// hour or so. Nodes store ids faster the more of them begin alike.
func newRequestID() string {
	return fmt.Sprintf("%04x%s", uint16(time.Now().UnixMilli()>>6), rand.Text())
}

// write is what all the attempts at one write have in common.
type write struct {
	options
	path   string
	common *api.WriteOptions
	rounds *rounds
}

func (w *write) put(data []byte) *api.PutRequest {
	return &api.PutRequest{Path: w.path, Data: data, IfVersion: w.version, IfAbsent: w.absent, Options: w.common}
}

// write sends a write, under one request id, until a node answers it. It changes
// path, and the others if there are any.
func (c *Client) write(ctx context.Context, op, path string, opts []Option, send func(*node, *write) (*api.WriteResponse, error), others ...string) (Result, error) {
	spelled, o, err := c.prepare(op, path, opts)
	if err != nil {
		return Result{}, failure(op, path, err)
	}
	if o.requestID == "" {
		o.requestID = newRequestID()
	}
	// Each container commits at its own pace, so only a committed write is sure
	// to come before whatever its session does next.
	w := &write{o, spelled, &api.WriteOptions{RequestId: o.requestID, WaitForCommit: o.commit || c.session != nil}, c.cluster.rounds()}
	first := c.cluster.preferred()
	if c.session != nil {
		first = c.cluster.monitor.primary(spelled, first)
	}
	var reply *api.WriteResponse
	err = w.rounds.failover(ctx, first, func(n *node) (err error) {
		reply, err = send(n, w)
		if c.session != nil {
			c.cluster.monitor.wrote(n, spelled, reply.GetReplicas(), err)
		}
		return err
	})
	if err != nil {
		return Result{}, failure(op, path, err)
	}
	if c.session != nil {
		c.session.wrote(reply.GetReplicas(), append(others, spelled))
	}
	return Result{reply.GetCommitted(), reply.GetVersion(), int64(reply.GetSize())}, nil
}

package client

import (
	"context"
	"errors"
	"io"
	"iter"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/sla"
)

// Change is what an event did.
type Change string

// The changes. A later release may add others.
const (
	Created Change = "created"
	Written Change = "written" // a file has a new version
	Renamed Change = "renamed"
	Deleted Change = "deleted"
)

var changes = map[api.Change]Change{
	api.Change_CHANGE_CREATED: Created, api.Change_CHANGE_WRITTEN: Written,
	api.Change_CHANGE_RENAMED: Renamed, api.Change_CHANGE_DELETED: Deleted,
}

// Event is one committed change. A rename into or out of the watched path is
// Created or Deleted, and that of a directory stands for all that is below it.
type Event struct {
	Change  Change
	Path    string
	OldPath string // for Renamed
}

// Batch is the next events of a watch, of which there may be none.
type Batch struct {
	Events []Event
	// Cursor resumes the watch after these events, in any process.
	Cursor string
}

// Watch yields the changes at and below a path, from a cursor on or, if that is
// empty, from now. The first batch comes at once and has no events: to mirror a
// tree, wait for it and then list the tree.
//
// Once it has begun, a watch outlasts any outage, with no event lost or repeated.
// It ends when the loop does, or with an error such as that of the context.
func (c *Client) Watch(ctx context.Context, path, cursor string) iter.Seq2[Batch, error] {
	return func(yield func(Batch, error) bool) {
		spelled, err := spell(path)
		if err != nil {
			yield(Batch{}, failure("watch", path, err))
			return
		}
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		cursor, r := cursor, c.cluster.rounds()
		err = r.failover(ctx, c.cluster.preferred(), func(n *node) error {
			stream, err := n.Watch(ctx, &api.WatchRequest{Path: spelled, Cursor: cursor})
			for err == nil {
				var reply *api.WatchResponse
				if reply, err = stream.Recv(); err != nil {
					break
				}
				if cursor, r.patience = reply.GetCursor(), sla.Forever; len(reply.GetEvents()) > 0 {
					r.advanced()
				}
				if !yield(batchOf(reply), nil) {
					return nil
				}
			}
			if errors.Is(err, io.EOF) {
				return status.Error(codes.Unavailable, "the node ended the watch")
			}
			return err
		})
		if err != nil {
			yield(Batch{}, failure("watch", path, err))
		}
	}
}

func batchOf(reply *api.WatchResponse) Batch {
	batch := Batch{Cursor: reply.GetCursor()}
	for _, e := range reply.GetEvents() {
		batch.Events = append(batch.Events, Event{changes[e.GetChange()], unspell(e.GetPath()), unspell(e.GetOldPath())})
	}
	return batch
}

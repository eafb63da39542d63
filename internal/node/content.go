package node

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

const backlogPollInterval = 100 * time.Millisecond

// Sync returns when all the work that the node has accepted is committed.
func (n *Node) Sync(ctx context.Context, progress func(control.Progress)) error {
	var watcher sync.WaitGroup
	defer watcher.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	watcher.Go(func() {
		var peakBytes int64
		for tick := time.Tick(backlogPollInterval); ctx.Err() == nil; {
			leftBytes := n.volume.Backlog().Bytes
			peakBytes = max(peakBytes, leftBytes)
			progress(control.Progress{DoneBytes: peakBytes - leftBytes, TotalBytes: peakBytes})
			select {
			case <-tick:
			case <-ctx.Done():
			}
		}
	})
	err := n.volume.Sync(ctx)
	if err == nil || errors.Is(err, volume.ErrForked) {
		return err
	}
	return fmt.Errorf("not everything is committed (see fluidctl status): %w", err)
}

// Pin keeps the content at or under a path on this node, and returns once it is here.
func (n *Node) Pin(ctx context.Context, path string, progress func(control.Progress)) error {
	if err := n.freshen(ctx, path); err != nil {
		return err
	}
	return n.blobs.Pin(ctx, path, func(doneBytes, totalBytes int64) {
		progress(control.Progress{DoneBytes: doneBytes, TotalBytes: totalBytes})
	})
}

// Unpin undoes Pin.
func (n *Node) Unpin(ctx context.Context, path string) error {
	n.glance(ctx, path)
	return n.blobs.Unpin(path)
}

// Evict drops the cached content at or under a path.
func (n *Node) Evict(ctx context.Context, path string) (control.Eviction, error) {
	if err := n.checkFollowed(path); err != nil {
		return control.Eviction{}, err
	}
	n.glance(ctx, path)
	freedBytes, err := n.blobs.Evict(ctx, path)
	return control.Eviction{FreedBytes: freedBytes}, err
}

// Locate says where the content at or under a path is.
func (n *Node) Locate(ctx context.Context, path string) (control.Placement, error) {
	if err := n.checkFollowed(path); err != nil {
		return control.Placement{}, err
	}
	n.glance(ctx, path)
	found, err := n.blobs.Locate(ctx, path)
	if err != nil {
		return control.Placement{}, err
	}
	p := control.Placement{
		Path: control.Path(path), Files: found.Files, Bytes: found.Bytes, LocalBytes: found.LocalBytes,
		Pinned: found.Pinned, Copies: []control.Copy{},
	}
	known := n.home.roster()
	for _, c := range found.Copies {
		p.Copies = append(p.Copies, control.Copy{Node: known(c.Node).name, Site: known(c.Node).site, Up: c.Reachable, Bytes: c.Bytes})
	}
	return p, nil
}

// Readlink returns a symbolic link's target, and "" for any other path.
func (n *Node) Readlink(ctx context.Context, path string) (string, error) {
	n.glance(ctx, path)
	found, err := n.volume.View().Resolve(path)
	if _, refused := errors.AsType[meta.Refusal](err); refused {
		return "", nil
	}
	return found.Target, err
}

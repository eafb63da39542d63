package node

import (
	"context"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/meter"
)

// paths returns the tree for the API and the console, which count as the mount does.
func (n *Node) paths() bypath.Tree { return meteredTree{n.volume.Paths(), n.meter} }

// meteredTree leaves out watches and probes, which nobody waits on for work.
type meteredTree struct {
	bypath.Tree
	meter *meter.Meter
}

func (t meteredTree) Write(ctx context.Context, w bypath.Write) (bypath.Written, error) {
	defer t.meter.Begin().End()
	if d, ok := w.Draft.(meteredDraft); ok {
		w.Draft = d.Draft // the tree takes only its own
	}
	t.meter.Count(meter.Written, len(w.Data))
	return t.Tree.Write(ctx, w)
}

func (t meteredTree) NewDraft(ctx context.Context, path string) (bypath.Draft, error) {
	draft, err := t.Tree.NewDraft(ctx, path)
	if err != nil {
		return nil, err
	}
	return meteredDraft{draft, t.meter}, nil
}

func (t meteredTree) Stat(ctx context.Context, path string, demands []bypath.Demand) (bypath.Info, bypath.Served, error) {
	defer t.meter.Begin().End()
	return t.Tree.Stat(ctx, path, demands)
}

func (t meteredTree) Open(ctx context.Context, path, version string, demands []bypath.Demand) (bypath.Info, bypath.Content, bypath.Served, error) {
	defer t.meter.Begin().End()
	info, content, served, err := t.Tree.Open(ctx, path, version, demands)
	if err == nil {
		content = meteredContent{content, t.meter}
	}
	return info, content, served, err
}

func (t meteredTree) List(ctx context.Context, path string, cursor []byte, limit int, demands []bypath.Demand) (bypath.Page, bypath.Served, error) {
	defer t.meter.Begin().End()
	return t.Tree.List(ctx, path, cursor, limit, demands)
}

type meteredDraft struct {
	bypath.Draft
	meter *meter.Meter
}

func (d meteredDraft) Append(ctx context.Context, data []byte) error {
	d.meter.Count(meter.Written, len(data))
	return d.Draft.Append(ctx, data)
}

type meteredContent struct {
	bypath.Content
	meter *meter.Meter
}

func (c meteredContent) ReadAt(ctx context.Context, p []byte, offset int64) error {
	err := c.Content.ReadAt(ctx, p, offset)
	if err == nil {
		c.meter.Count(meter.Read, len(p))
	}
	return err
}

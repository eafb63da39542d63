package replication

import (
	"context"
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// contentCheck is a check's audit of one container. It is given versions a file at a time.
type contentCheck struct {
	audit
	k *check

	// The file that is being added, its current version, and the last recipe added.
	ino     meta.Ino
	current meta.OpID
	last    chunk.Recipe
	// The file that is being concluded, and the harm to its current version and to its others.
	harmed        meta.Ino
	now, formerly Harm
}

func (k *check) newContentCheck(in ident.Container) *contentCheck {
	c := &contentCheck{k: k}
	c.audit = audit{in: in, getter: hastyGetter{k.s, in}, judge: k.judge, conclude: c.concludeVersions, hidden: func(err error) Verdict {
		if errors.Is(err, ErrUnreachable) {
			return Unchecked
		}
		return Lost
	}}
	return c
}

// version goes through a file's current version first, and whole. Of the others only
// what is new is looked at, so that a long history costs no more than it takes up.
func (c *contentCheck) version(ctx context.Context, v meta.Content) error {
	if c.k.Versions++; v.Ino != c.ino {
		c.k.Files++
		c.ino, c.current, c.last = v.Ino, meta.OpID{}, chunk.Recipe{}
		// What is wrong with these records, the check of the namespace tells.
		if n, err := c.k.trees[c.in].Inode(v.Ino); err == nil && n.Links > 0 {
			first := meta.Version{Recipe: v.Recipe}
			if n.Version != v.Version {
				first, _ = c.k.trees[c.in].Version(n.Ino, n.Version)
			}
			c.current, c.last = n.Version, first.Recipe
			if err := c.add(ctx, &subject{Content: meta.Content{Ino: n.Ino, Version: n.Version, Recipe: first.Recipe}, current: true}); err != nil {
				return err
			}
		}
	}
	if v.Version == c.current {
		return nil
	}
	v.Like, c.last = c.last, v.Recipe
	return c.add(ctx, &subject{Content: v})
}

func (k *check) judge(ctx context.Context, blobs []*sought) error {
	suspects := k.inquiry.verify(ctx, blobs, k.began)
	core := k.s.config.Nodes().Core
	heardAll := !slices.ContainsFunc(k.inquiry.silent(), func(n ident.Node) bool { return slices.Contains(core, n) })
	for _, b := range suspects {
		switch readable := b.readable(); {
		case readable && b.short():
			b.deem(BelowPolicy)
		case readable:
		case heardAll:
			b.deem(Lost)
		default:
			b.deem(Unchecked)
		}
	}
	for _, b := range blobs {
		if b.of.current {
			k.doneBytes += b.bytes
		}
	}
	k.Progress(min(k.doneBytes, k.totalBytes), k.totalBytes)
	return nil
}

func (c *contentCheck) concludeVersions(ctx context.Context, done []*subject) error {
	if slices.ContainsFunc(done, func(v *subject) bool { return v.Verdict != Sound }) {
		c.k.Refresh(ctx, c.in) // to learn of any expiry that a collection has acted on
	}
	for _, v := range done {
		if v.Ino != c.harmed {
			c.report()
			c.harmed = v.Ino
		}
		switch {
		case v.Verdict == Sound || expired(c.k.s.config.Forest, c.in, v):
		case v.current:
			c.now.add(v.Harm)
		default:
			c.formerly.add(v.Harm)
		}
	}
	return ctx.Err()
}

// report tells of a file's history only if that is worse off than its content.
func (c *contentCheck) report() {
	if c.now.Verdict != Sound {
		c.k.Report(Finding{Path: pathOf(c.k.frozen, c.in, c.harmed), Harm: c.now})
	}
	if c.formerly.Verdict > c.now.Verdict {
		c.k.Report(Finding{Path: pathOf(c.k.frozen, c.in, c.harmed), Harm: c.formerly, Old: true})
	}
	c.now, c.formerly = Harm{}, Harm{}
}

func (c *contentCheck) finish(ctx context.Context) error {
	err := c.flush(ctx)
	if err == nil {
		c.report()
	}
	return err
}

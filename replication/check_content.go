package replication

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// contentCheck is a check's audit of one container. It is given versions a file at a time.
type contentCheck struct {
	audit
	k *check

	// The file that is being concluded, and the harm to its current version and to its others.
	harmed        meta.Ino
	now, formerly Harm
	postponed     bool // it is to be audited afresh
}

func (k *check) newContentCheck(in ident.Container) *contentCheck {
	c := &contentCheck{k: k}
	c.audit = audit{
		forest: k.s.config.Forest, in: in, getter: hastyGetter{k.s, in}, read: k.began,
		judge: k.judge, conclude: c.concludeVersions, hidden: hiddenFromCheck, refresh: k.Refresh,
	}
	return c
}

func hiddenFromCheck(err error) Verdict {
	if errors.Is(err, ErrUnreachable) {
		return Unchecked
	}
	return Lost
}

// addFile adds a file or, for zero, all. It goes through the current version first, and whole.
// Of the others only what is new is looked at, so that a long history costs no more than it takes up.
func (c *contentCheck) addFile(ctx context.Context, t meta.Tree, of meta.Ino) (files, versions int64, _ error) {
	var file meta.Ino
	var current meta.OpID
	var last chunk.Recipe
	err := t.EachVersion(of, func(ino meta.Ino, id meta.OpID, v meta.Version) error {
		if versions++; ino != file {
			files++
			file, current, last = ino, meta.OpID{}, chunk.Recipe{}
			// What is wrong with these records, the check of the namespace tells.
			if n, err := t.Inode(ino); err == nil && n.Links > 0 {
				first := v
				if n.Version != id {
					first, _ = t.Version(ino, n.Version)
				}
				current, last = n.Version, first.Recipe
				if err := c.add(ctx, &subject{Content: meta.Content{Ino: ino, Version: current, Recipe: last}, current: true}); err != nil {
					return err
				}
			}
		}
		if id == current {
			return nil
		}
		like := last
		last = v.Recipe
		return c.add(ctx, &subject{Content: meta.Content{Ino: ino, Version: id, Recipe: v.Recipe, Like: like}})
	})
	return files, versions, err
}

// judge is that of a check among nodes.
func (q *inquiry) judge(ctx context.Context, blobs []*sought, committed time.Time) error {
	suspects := q.verify(ctx, blobs, committed)
	core := q.s.config.Nodes().Core
	heardAll := !slices.ContainsFunc(q.silent(), func(n ident.Node) bool { return slices.Contains(core, n) })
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
	return nil
}

func (k *check) judge(ctx context.Context, blobs []*sought, committed time.Time) error {
	if err := k.inspect(ctx, blobs, committed); err != nil {
		return err
	}
	for _, b := range blobs {
		if b.of.current {
			k.doneBytes += b.bytes
		}
	}
	k.Progress(min(k.doneBytes, k.totalBytes), k.totalBytes)
	return nil
}

func (c *contentCheck) concludeVersions(done []*subject) {
	for _, v := range done {
		if v.Ino != c.harmed {
			c.report()
			c.harmed = v.Ino
		}
		switch {
		case v.outdated:
			c.postponed = true
		case v.current:
			c.now.add(v.Harm)
		default:
			c.formerly.add(v.Harm)
		}
	}
}

// report tells of a file's history only if that is worse off than its content.
func (c *contentCheck) report() {
	if !c.postponed && c.now.Verdict != Sound {
		c.k.Report(Finding{Path: pathOf(c.k.frozen, c.in, c.harmed), Harm: c.now})
	}
	if !c.postponed && c.formerly.Verdict > c.now.Verdict {
		c.k.Report(Finding{Path: pathOf(c.k.frozen, c.in, c.harmed), Harm: c.formerly, Old: true})
	}
	c.now, c.formerly, c.postponed = Harm{}, Harm{}, false
}

func (c *contentCheck) finish(ctx context.Context) error {
	err := c.audit.finish(ctx, func(t meta.Tree, files []meta.Ino) (err error) {
		c.report()
		for i := 0; i < len(files) && err == nil; i++ {
			_, _, err = c.addFile(ctx, t, files[i])
		}
		return err
	})
	if err == nil {
		c.report()
	}
	return err
}

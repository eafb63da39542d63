package replication

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// Verdict is what an audit finds of some content.
type Verdict uint8

// The verdicts, from the best.
const (
	Sound       Verdict = iota
	BelowPolicy         // it can be read, but a node lacks what it owes
	Unchecked           // it cannot be read without nodes that did not answer
	Lost
)

// Harm is the worst that was found of some content.
type Harm struct {
	Verdict Verdict
	Bytes   int64 // that have that verdict
	// Absent are the nodes that have no record of what they owe of those, and Rotten
	// are those that have a bad one.
	Absent, Rotten []ident.Node
}

func (h *Harm) add(more Harm) {
	if more.Verdict > h.Verdict {
		*h = Harm{Verdict: more.Verdict}
	}
	if more.Verdict == h.Verdict {
		h.Bytes, h.Absent, h.Rotten = h.Bytes+more.Bytes, with(h.Absent, more.Absent...), with(h.Rotten, more.Rotten...)
	}
}

// subject is a version under audit.
type subject struct {
	meta.Content
	Harm
	current bool
}

func (b *sought) deem(v Verdict) { b.of.add(Harm{v, b.bytes, b.absent, b.rotten}) }

// audit goes through the blobs of some of a container's versions, a batch at a time.
type audit struct {
	in     ident.Container
	getter chunk.Getter
	// judge deems those of a batch that are not sound.
	judge func(ctx context.Context, blobs []*sought) error
	// conclude is given, in order, the subjects whose blobs have all been judged.
	conclude func(ctx context.Context, done []*subject) error
	// hidden gives the verdict on what lies below a node of a recipe that cannot be read.
	hidden func(error) Verdict

	batch batch
	done  []*subject
}

// add audits what a version has and its Like has not.
func (a *audit) add(ctx context.Context, v *subject) error {
	unseen := Harm{Bytes: v.Recipe.DataBytes()}
	unread := func(err error) error {
		if !outOfReach(err) && !absent(err) && !errors.Is(err, codec.ErrMalformed) {
			return err
		}
		unseen.Verdict = max(unseen.Verdict, a.hidden(err))
		return nil
	}
	err := v.Recipe.Parts(ctx, a.getter, v.Like, unread, func(e chunk.Extent) error {
		unseen.Bytes -= e.Length
		if a.batch.add(&sought{want: want{in: a.in, blob: e.Blob, bytes: e.Length, size: e.BlobBytes()}, of: v}) {
			return a.flush(ctx)
		}
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	if unseen.Verdict != Sound {
		v.add(unseen)
	}
	if a.done = append(a.done, v); len(a.done) == maxRequestHashes {
		return a.flush(ctx)
	}
	return ctx.Err()
}

func (a *audit) flush(ctx context.Context) error {
	done := a.done
	a.done = nil
	if err := errors.Join(a.judge(ctx, a.batch.take()), ctx.Err()); err != nil {
		return err
	}
	return a.conclude(ctx, done)
}

// expired reports whether a version has left the state since it was read, so that a
// collection was free to take its blobs.
func expired(forest *meta.Forest, in ident.Container, v *subject) bool {
	err := forest.Read(in, func(t meta.Tree) error {
		_, err := t.Version(v.Ino, v.Version)
		return err
	})
	return errors.Is(err, meta.ErrNotFound)
}

// maxDepth ends the search for a path in a namespace whose parents form a cycle.
const maxDepth = 1 << 14

// pathOf returns a file's first path or, if it has none, its last. That is empty if it cannot be found.
func pathOf(forest *meta.Forest, in ident.Container, ino meta.Ino) string {
	var names []string
	err := forest.Read(in, func(t meta.Tree) error {
		for !ino.IsTop() && len(names) < maxDepth {
			at, err := t.Place(ino)
			if err != nil {
				return err
			}
			names, ino = append(names, at.Name), at.Dir
		}
		return nil
	})
	if err != nil || !ino.IsTop() {
		return ""
	}
	if id := ino.Container(); id != ident.Top {
		at, err := forest.GraftOf(id)
		if err != nil || at.Dir.Container() >= id { // a container is younger than its parent
			return ""
		}
		above := pathOf(forest, at.Dir.Container(), at.Dir)
		if above == "" {
			return ""
		}
		names = append(names, at.Name, above)
	}
	slices.Reverse(names)
	return clean(strings.Join(names, "/"))
}

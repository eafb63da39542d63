package replication

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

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
	// outdated says that it was harmed, and then found to have left the state.
	outdated bool
}

func (b *sought) deem(v Verdict) { b.of.add(Harm{v, b.bytes, b.absent, b.rotten}) }

// judge deems those blobs of a batch that are not sound. They had committed by some time.
type judge func(ctx context.Context, blobs []*sought, committed time.Time) error

// maxLooks is how often an audit goes back to a file that keeps being collected under it.
const maxLooks = 8

// audit goes through the blobs of some of a container's versions, a batch at a time.
//
// A collection may take the blobs of a recipe that has left the state since it was read, so
// harm to one proves nothing. Nor may it be passed over: the file's other recipes may share
// those blobs, and are audited only for what they add. So that file is audited afresh.
type audit struct {
	forest *meta.Forest
	in     ident.Container
	getter chunk.Getter
	read   time.Time // when the state that the subjects come from was
	judge  judge
	// conclude is given, in order, the subjects whose blobs have all been judged.
	conclude func(done []*subject)
	// hidden gives the verdict on what lies below a node of a recipe that cannot be read.
	hidden func(error) Verdict
	// refresh, if set, brings the replica up to date.
	refresh func(context.Context, ident.Container)

	batch batch
	done  []*subject
	again []meta.Ino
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
	if err := errors.Join(a.judge(ctx, a.batch.take(), a.read), ctx.Err()); err != nil {
		return err
	}
	harmed := slices.DeleteFunc(slices.Clone(done), func(v *subject) bool { return v.Verdict == Sound })
	if len(harmed) > 0 && a.refresh != nil {
		a.refresh(ctx, a.in) // to learn of any expiry that a collection has acted on
	}
	for _, v := range harmed {
		err := a.forest.Read(a.in, func(t meta.Tree) error {
			needed, err := t.Needs(v.Content)
			v.outdated = !needed && err == nil
			return err
		})
		if err != nil && !errors.Is(err, codec.ErrMalformed) {
			return err
		}
		if v.outdated && (len(a.again) == 0 || a.again[len(a.again)-1] != v.Ino) {
			a.again = append(a.again, v.Ino)
		}
	}
	a.conclude(done)
	return ctx.Err()
}

// finish concludes all. It has revisit add those files again, from a later state, that call for it.
func (a *audit) finish(ctx context.Context, revisit func(meta.Tree, []meta.Ino) error) error {
	err := a.flush(ctx)
	for looks := 1; err == nil && len(a.again) > 0; looks++ {
		if looks == maxLooks {
			return fmt.Errorf("%q is rewritten and collected faster than it can be checked: try again", pathOf(a.forest, a.in, a.again[0]))
		}
		files := a.again
		a.again, a.read = nil, time.Now()
		if err = withState(a.forest, a.in, func(t meta.Tree) error { return revisit(t, files) }); err == nil {
			err = a.flush(ctx)
		}
	}
	return err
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

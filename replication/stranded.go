package replication

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

const maxExamples = 10

// Shortfall is content that could not be read from the records that were found. If
// Versions is zero there is none.
type Shortfall struct {
	// Versions counts those, current or not, that have such content. Of several that
	// share it, mostly one is counted.
	Versions int64
	// Bytes is how much they have. Of a recipe that cannot be read to its end, it
	// counts all that was not seen.
	Bytes int64
	// FragmentedBytes is the part of that of which there are fragments, but too few.
	FragmentedBytes int64
	// Examples are the paths, present or last, of a few of the files.
	Examples []string
	// Unheard are the nodes that were asked and did not answer.
	Unheard []ident.Node

	// Unsafe counts other versions, which could be read, but of which the Owing
	// nodes lack their share, or have given no receipt for it.
	Unsafe int64
	Owing  []ident.Node
}

// Missing counts what a store alone cannot supply of all the versions in a forest. It uses
// no network, and goes by the store's index, so it does not find undiscovered damage.
func Missing(ctx context.Context, store *blobstore.Store, forest *meta.Forest) (short Shortfall, err error) {
	judge := func(_ context.Context, blobs []*sought, _ time.Time) error {
		for _, b := range blobs {
			if _, found, err := store.Stat(b.blob); err != nil {
				return err
			} else if found {
				continue
			}
			names, err := store.Forms(b.blob)
			if err != nil {
				return err
			}
			for _, name := range names {
				form, _ := erasure.FormOf(b.blob, name)
				b.found = append(b.found, Debt{Form: form})
			}
			if !b.readable() {
				short.strand(b)
			}
		}
		return nil
	}
	err = short.count(ctx, forest, func(ident.Container) chunk.Getter { return localGetter{store} }, judge)
	if errors.Is(err, errBehind) { // of a container that never got here, no version is known
		err = nil
	}
	return short, err
}

// Stranded counts what would be lost with a node: blobs, of any version in this node's
// replicas, of which it has or may have a record, and which the core nodes that are
// staying cannot supply. Those give receipts, for records that have been read back, are
// synced and are never evicted. So this reads all that the node had a share of, or
// everything if it is down.
//
// If there is nothing, the node may go, provided that it had ceased to be a holder
// and the replicas had then caught up with their logs.
func (s *Service) Stranded(ctx context.Context, leaving ident.Node) (short Shortfall, err error) {
	nodes := s.config.Nodes()
	if len(nodes.Core) == 0 {
		return short, errors.New("this node has yet to learn who is in the cluster: try again in a moment")
	}
	if s.config.Follows != nil && !slices.Contains(nodes.Core, s.config.Self) {
		return short, errors.New("this node follows only some containers, so it cannot tell what would be lost: run the command on a core node")
	}
	// Two nodes that are both leaving must not each go on the strength of the other's copy.
	leavers := s.inquire(indexed, with(slices.Clone(nodes.Leaving), leaving))
	stayers := s.inquire(receipted, slices.DeleteFunc(slices.Clone(nodes.Core), func(n ident.Node) bool { return slices.Contains(leavers.among, n) }))
	judge := func(ctx context.Context, blobs []*sought, committed time.Time) error {
		leavers.canvass(ctx, blobs)
		blobs = those(blobs, func(b *sought) bool {
			return leavers.unheard[leaving] != nil || slices.ContainsFunc(b.found, func(d Debt) bool { return d.Node == leaving })
		})
		going := make([][]Debt, len(blobs))
		for i, b := range blobs {
			going[i], b.found = b.found, nil
		}
		stayers.verify(ctx, blobs, committed)
		for i, b := range blobs {
			// A node that is down is waited for only while the leaver has a copy to lose.
			for _, node := range b.unheard {
				if s.config.Mesh.Link(node).Up || leavers.unheard[leaving] == nil && slices.Contains(nodes.Core, leaving) {
					b.absent = with(b.absent, node)
				}
			}
			switch {
			case b.readable() && b.short():
				b.deem(BelowPolicy)
			case b.readable():
			case spare(slices.Concat(b.found, going[i])) >= 0 || len(leavers.unheard)+len(stayers.unheard) > 0:
				short.strand(b)
			} // or else it is lost already, and keeps no node
		}
		return nil
	}
	err = short.count(ctx, s.config.Forest, func(in ident.Container) chunk.Getter { return hastyGetter{s, in} }, judge)
	short.Unheard = slices.Concat(leavers.silent(), stayers.silent())
	return short, err
}

func (s *Shortfall) strand(b *sought) {
	if b.deem(Lost); len(b.found) > 0 {
		s.FragmentedBytes += b.bytes
	}
}

// count audits all the versions in a forest. It ends with errBehind if it had to pass over a container.
func (s *Shortfall) count(ctx context.Context, forest *meta.Forest, getter func(ident.Container) chunk.Getter, judge judge) (passedOver error) {
	defer func() { slices.Sort(s.Examples) }()
	for _, id := range forest.Containers() {
		a := audit{forest: forest, in: id, getter: getter(id), read: time.Now(), judge: judge, hidden: hiddenUnlessLost}
		a.conclude = func(done []*subject) {
			for _, v := range done {
				s.note(forest, id, v)
			}
		}
		add := func(c meta.Content) error { return a.add(ctx, &subject{Content: c}) }
		err := contents(forest, id, add)
		if err == nil {
			err = a.finish(ctx, func(t meta.Tree, files []meta.Ino) (err error) {
				for i := 0; i < len(files) && err == nil; i++ {
					err = t.ContentsOf(files[i], add)
				}
				return err
			})
		}
		if errors.Is(err, errBehind) {
			passedOver = err
		} else if err != nil {
			return err
		}
	}
	return passedOver
}

// hiddenUnlessLost does not count what nobody can use any more.
func hiddenUnlessLost(err error) Verdict {
	if errors.Is(err, ErrUnreachable) || absent(err) {
		return Lost
	}
	return Sound
}

func (s *Shortfall) note(forest *meta.Forest, in ident.Container, v *subject) {
	switch {
	case v.Verdict == Sound, v.outdated:
	case v.Verdict == BelowPolicy:
		s.Unsafe, s.Owing = s.Unsafe+1, with(s.Owing, v.Absent...)
	default:
		if s.Versions, s.Bytes = s.Versions+1, s.Bytes+v.Bytes; len(s.Examples) < maxExamples {
			if name := pathOf(forest, in, v.Ino); name != "" { // the count matters, and an example does not
				s.Examples = with(s.Examples, name)
			}
		}
	}
}

// contents visits the recipes of one state of a container.
func contents(forest *meta.Forest, id ident.Container, visit func(meta.Content) error) error {
	return withState(forest, id, func(t meta.Tree) error { return t.Contents(visit) })
}

// withState runs a long read on a container's present state.
func withState(forest *meta.Forest, id ident.Container, read func(meta.Tree) error) error {
	replica := forest.Find(id)
	if replica == nil { // it has been removed
		return nil
	}
	tree, release := replica.Hold()
	defer release()
	if _, err := tree.Info(); errors.Is(err, meta.ErrNotFound) {
		return behind(id)
	}
	return read(tree)
}

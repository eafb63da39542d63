package replication

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

const surveyTimeout = 5 * time.Second

// Placement says where the content of a file or a tree is. Holes do not count
// as bytes, and a file counts once for each of its names.
type Placement struct {
	Files, Bytes, LocalBytes int64
	Pinned                   bool
	// Copies has every holder, and each other node that has some of it, by id.
	Copies []Copy
}

// Copy is how much of some content one node has. It is known only of a node
// that is Reachable.
type Copy struct {
	Node      ident.Node
	Bytes     int64
	Reachable bool
}

// Locate asks every node how much it has of a file or a tree.
func (s *Service) Locate(ctx context.Context, name string) (Placement, error) {
	n, err := s.resolve(clean(name))
	if err != nil {
		return Placement{}, err
	}
	over, err := s.pinOver(n.Ino)
	if err != nil {
		return Placement{}, err
	}
	p, members := Placement{Pinned: over != ""}, s.config.Members()
	for _, peer := range s.remote(slices.Concat(members.Holders, members.Others)) {
		p.Copies = append(p.Copies, Copy{Node: peer.id, Reachable: peer.up()})
	}
	var batch []want
	err = s.walk(ctx, n.Ino, func(f file) error {
		p.Files, p.Bytes = p.Files+1, p.Bytes+f.recipe.DataBytes()
		err := f.recipe.Blobs(ctx, hastyGetter{s}, chunk.Recipe{}, func(blob chunk.Hash, bytes int64) error {
			found, err := s.has(blob)
			if found {
				p.LocalBytes += bytes
			}
			if batch = append(batch, want{blob, bytes}); len(batch) == maxRequestHashes {
				s.survey(ctx, batch, p.Copies)
				batch = batch[:0]
			}
			return err
		})
		if outOfReach(err) {
			return nil // the rest of the file counts as being nowhere
		}
		return err
	})
	if err != nil {
		return Placement{}, err
	}
	s.survey(ctx, batch, p.Copies)
	p.Copies = append(p.Copies, Copy{Node: s.config.Self, Bytes: p.LocalBytes, Reachable: true})
	p.Copies = slices.DeleteFunc(p.Copies, func(c Copy) bool { return c.Bytes == 0 && !members.holds(c.Node) })
	slices.SortFunc(p.Copies, func(a, b Copy) int { return int(a.Node) - int(b.Node) })
	return p, ctx.Err()
}

// survey adds to each copy what its node has of a batch.
func (s *Service) survey(ctx context.Context, batch []want, copies []Copy) {
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	request := new(blobpb.Hashes)
	for _, w := range batch {
		request.Hashes = append(request.Hashes, w.blob[:])
	}
	var asking sync.WaitGroup
	for i := range copies {
		c := &copies[i]
		if !c.Reachable {
			continue
		}
		asking.Go(func() {
			reply, err := s.peer(c.Node).client.Survey(ctx, request)
			var lacks []bool
			if err == nil {
				lacks, err = lacking(reply, len(batch))
			}
			if err != nil {
				*c = Copy{Node: c.Node}
			}
			for j, lacked := range lacks {
				if !lacked {
					c.Bytes += batch[j].bytes
				}
			}
		})
	}
	asking.Wait()
}

package volume

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// paths is the volume as the API sees it. It takes no leases, so nodes that serve one
// directory never fight over it: a read proves how fresh its view is (paths_fresh.go),
// and a write is a meta.Request (paths_write.go) unless an eventual node accepts it
// (paths_accept.go).
type paths struct {
	v       *Volume
	appends pathTurns
}

// Paths returns the volume by path. It needs no mount.
func (v *Volume) Paths() bypath.Tree {
	return &paths{v: v, appends: pathTurns{byPath: map[string]*pathTurn{}}}
}

// stop is where a path has led in one container's view.
type stop struct {
	meta.Trail
	c     *Container
	path  string // from the container's top
	index uint64 // of the committed state under the view
}

// route is the containers on the way to a path.
type route struct {
	stop     // in the last
	replicas []bypath.Replica
}

// quest is how a path is to be followed.
type quest struct {
	bypath.Demand
	// toWrite starts the containers, and ends at the name of a top and not in it. The
	// last container need not be Strong then, since its log has the last word.
	toWrite bool
	// visit, if set, is called with the view of the last container held still.
	visit func(meta.Tree, stop) error
}

var anyState = bypath.Demand{MaxAge: bypath.Unbounded}

// follow has replicas beside an error, as far as it got.
func (p *paths) follow(ctx context.Context, path string, q quest) (r route, err error) {
	began := p.v.cfg.Uptime()
	r.path = path[1:]
	for id, caughtUp := ident.Top, false; ; {
		if r.c, err = p.v.container(ctx, id); err != nil {
			return r, err
		}
		if q.toWrite {
			err = r.c.ready(ctx)
		} else if caughtUp = q.Strong; caughtUp {
			err = r.c.overtake(ctx, r.path)
		}
		if err != nil {
			return r, err
		}
		replica, onward, err := r.survey(q, began)
		if errors.Is(err, bypath.ErrBehind) {
			r.c.refresh()
		}
		if onward && q.Strong && !caughtUp {
			if err := r.c.overtake(ctx, r.path); err != nil {
				return r, err
			}
			caughtUp = true
			continue
		}
		if replica.Path = strings.TrimSuffix(path[:len(path)-len(r.path)], "/"); replica.Path == "" {
			replica.Path = "/"
		}
		if r.replicas = append(r.replicas, replica); !onward {
			return r, err
		}
		id, r.path, caughtUp = r.Entry.Ino.Container(), r.Rest, false
	}
}

// survey follows the path in the view of one container, if that is fresh enough.
func (s *stop) survey(q quest, began time.Duration) (replica bypath.Replica, onward bool, err error) {
	c := s.c
	c.byPath.count()
	proof, primary := c.prove()
	c.view.mu.RLock()
	defer c.view.mu.RUnlock()
	tree := c.view.tree()
	if replica, err = c.describe(proof, began); err == nil {
		replica.Primary, s.index = primary, replica.Positions[0].Index
		err = c.meets(q.Demand, replica)
	}
	if err == nil {
		s.Trail, err = meta.Follow(c.id, s.path, tree.LookupSettled)
	}
	if onward = err == nil && s.Crosses() && (s.Rest != "" || !q.toWrite); err == nil && !onward && q.visit != nil {
		err = q.visit(tree, *s)
	}
	return replica, onward, err
}

// read follows a path under the first of some demands that can be met.
func (p *paths) read(ctx context.Context, path string, demands []bypath.Demand, visit func(meta.Tree, stop) error) (served bypath.Served, err error) {
	if len(demands) == 0 {
		demands = []bypath.Demand{{Strong: !p.v.cfg.Eventual, MaxAge: bypath.Unbounded}}
	}
	for i, demand := range demands {
		if demand.Strong && i < len(demands)-1 && p.outOfReach(ctx, path) {
			continue
		}
		var r route
		r, err = p.follow(ctx, path, quest{Demand: demand, visit: visit})
		if served = (bypath.Served{Replicas: r.replicas, Met: i}); !errors.Is(err, bypath.ErrBehind) {
			return served, err
		}
	}
	return bypath.Served{Replicas: served.Replicas}, err
}

// outOfReach reports whether the quorum of a container on the way is known to be.
func (p *paths) outOfReach(ctx context.Context, path string) bool {
	r, _ := p.follow(ctx, path, quest{Demand: anyState}) // the read itself will meet any error
	for _, replica := range r.replicas {
		if c := p.v.find(replica.Positions[0].Container); c != nil && !c.inReach() {
			return true
		}
	}
	return false
}

// Probe implements bypath.Tree.
func (p *paths) Probe(ctx context.Context, path string, strong bool) ([]bypath.Replica, error) {
	r, err := p.follow(ctx, path, quest{Demand: bypath.Demand{Strong: strong, MaxAge: bypath.Unbounded}})
	if err != nil && !errors.Is(err, bypath.ErrBehind) {
		return nil, err
	}
	for _, replica := range r.replicas {
		if c := p.v.find(replica.Positions[0].Container); c != nil && !strong {
			c.refresh()
		}
	}
	return r.replicas, nil
}

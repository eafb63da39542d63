package volume

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/meta"
)

var methods = [...]meta.Method{
	bypath.Put: meta.Put, bypath.Append: meta.Append, bypath.Mkdir: meta.Mkdir, bypath.Rename: meta.MoveTo, bypath.Delete: meta.Delete,
}

// errand is a write by path, through its attempts.
type errand struct {
	bypath.Write
	*paths
	content *upload // for Put and Append

	// What the last attempt found.
	from, to route // to is for Rename
	over     meta.Inode
	onto     meta.Edition
	base     chunk.Recipe // for Append
}

// Write implements bypath.Tree.
func (p *paths) Write(ctx context.Context, w bypath.Write) (done bypath.Written, err error) {
	e := errand{Write: w, paths: p}
	if err := e.prepare(); err != nil {
		return done, err
	}
	defer e.dropContent()
	if w.Verb != bypath.Append {
		return e.run(ctx)
	}
	err = p.appends.do(ctx, w.Path, func() error {
		done, err = e.run(ctx)
		return err
	})
	return done, err
}

func (e *errand) run(ctx context.Context) (done bypath.Written, err error) {
	for deadline := time.Now().Add(e.v.cfg.Timeout); ; {
		if done, err = e.attempt(ctx); !isPassing(err) {
			done.Replicas = append(e.from.replicas, e.to.replicas...)
			return done, err
		} else if time.Now().After(deadline) {
			return done, ErrTimeout // other nodes keep getting in first
		}
	}
}

// isPassing reports whether a request was refused only for the moment.
func isPassing(err error) bool {
	refusal, refused := errors.AsType[meta.Refusal](err)
	return refused && !refusal.Lasts() && refusal != meta.ErrAbandoned
}

func (e *errand) prepare() error {
	for _, path := range [...]string{e.Path, e.NewPath} {
		for name := range strings.SplitSeq(path, "/") {
			if len(name) > meta.MaxNameBytes {
				return meta.ErrNameTooLong
			}
		}
	}
	if e.Draft != nil {
		var own bool
		if e.content, own = e.Draft.(*upload); !own || e.Verb != bypath.Put || e.content.closed {
			return meta.ErrInvalid
		}
	}
	if e.ID == (bypath.RequestID{}) { // its receipt is how any write gets its answer
		binary.BigEndian.PutUint64(e.ID[:], rand.Uint64())
		binary.BigEndian.PutUint64(e.ID[8:], rand.Uint64()|1)
	}
	cfg := &e.v.cfg
	e.Commit = e.Commit || !cfg.Eventual || cfg.SyncClose || e.v.leaving.Load() || e.conditions() != meta.Conditions{}
	// A rename that was only accepted would go by inode. It could bring back a file that a
	// mount has since moved out of the caller's reach, with all that was written there.
	e.Commit = e.Commit || e.Verb == bypath.Rename
	return nil
}

func (e *errand) conditions() meta.Conditions {
	c := meta.Conditions{Absent: e.IfAbsent}
	if e.IfVersion != "" {
		c.Edition = parseLabel(e.IfVersion).Edition
	}
	if e.IfSize != nil {
		c.Size, c.Sized = *e.IfSize, true
	}
	return c
}

func (e *errand) attempt(ctx context.Context) (done bypath.Written, err error) {
	if err := e.find(ctx); err != nil {
		return done, err
	}
	if e.Verb == bypath.Append && e.Commit {
		if err := e.giveWay(ctx); err != nil {
			return done, err
		}
	}
	var receipt meta.Receipt
	switch done.Committed = e.Commit; {
	case e.Verb == bypath.Mkdir && e.from.path == "":
		done.Committed = true
	case e.Verb == bypath.Rename && e.to.c != e.from.c:
		receipt, err = e.cross(ctx)
	case e.Commit:
		receipt, err = e.commit(ctx)
	default:
		receipt, done.Committed, err = e.accept(ctx)
	}
	if err == nil && receipt.Refusal != 0 {
		err = receipt.Refusal
	}
	if _, refused := errors.AsType[meta.Refusal](err); err != nil && !refused || isPassing(err) {
		return bypath.Written{}, err
	}
	if receipt.Edition.Ino != 0 {
		done.Version, done.Size = labelOf(receipt.Edition, receipt.Time).String(), receipt.Size
	}
	return done, cmp.Or(err, e.from.update(done.Committed), e.to.update(done.Committed))
}

// update brings the last of the replicas up to the present. To see a write that has
// committed takes none of the ops that the view has beside the log.
func (r *route) update(committed bool) error {
	if r.c == nil {
		return nil
	}
	last, now := &r.replicas[len(r.replicas)-1], r.c.cfg.Uptime()
	proof, _ := r.c.prove()
	r.c.view.mu.RLock()
	defer r.c.view.mu.RUnlock()
	replica, err := r.c.describe(proof, now)
	if last.Positions, last.Age = replica.Positions, replica.Age; committed {
		last.Positions = last.Positions[:1]
	}
	return err
}

// find follows the errand's paths, as far as the view has them.
func (e *errand) find(ctx context.Context) (err error) {
	q := quest{Demand: bypath.Demand{Strong: e.Commit, MaxAge: bypath.Unbounded}, toWrite: true, visit: e.note}
	if e.from, err = e.follow(ctx, e.Path, q); err == nil && e.Verb == bypath.Rename {
		q.visit = func(tree meta.Tree, at stop) error {
			n, err := at.occupant(tree)
			e.onto = n.Edition()
			return err
		}
		e.to, err = e.follow(ctx, e.NewPath, q)
	}
	return err
}

func (e *errand) note(tree meta.Tree, at stop) (err error) {
	var version meta.Version
	if e.over, err = at.occupant(tree); err == nil && e.Verb == bypath.Append {
		version, err = tree.Version(e.over.Ino, e.over.Version)
	}
	e.base = version.Recipe
	return err
}

// occupant returns what the path names, or else zero.
func (s stop) occupant(tree meta.Tree) (meta.Inode, error) {
	switch {
	case s.Err() != nil:
		return meta.Inode{}, nil
	case s.Crosses():
		return meta.Inode{Ino: s.Entry.Ino, Mode: meta.TypeDir}, nil
	}
	return tree.Inode(s.Entry.Ino)
}

// fill stores the errand's content, if it has any, for the op of a ticket.
func (e *errand) fill(ctx context.Context, t *ticket) (chunk.Recipe, error) {
	if e.Verb != bypath.Put && e.Verb != bypath.Append {
		return chunk.Recipe{}, nil
	}
	if e.content == nil || e.Verb == bypath.Append {
		e.dropContent()
		e.content = newUpload(e.from.c, e.base)
		if err := e.content.Append(ctx, e.Data); err != nil {
			return chunk.Recipe{}, err
		}
	}
	t.old = e.base
	return e.content.fill(ctx, t, e.from.c)
}

func (e *errand) dropContent() {
	if e.content != nil && e.Draft == nil {
		e.content.discard()
	}
}

// handOver is for an op that has been queued.
func (e *errand) handOver() {
	if e.content != nil {
		e.content.handOver()
	}
}

package packs

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

// examination is the reading of all that the buckets have of one pack.
type examination struct {
	p       pack
	lives   lives
	objects [2][maxPlaces][]byte // by form
	errs    [2][maxPlaces]error
}

// examine checks a pack and mends it. It fails only for this node's own faults.
func (a *Audit) examine(ctx context.Context, id packID) (condition, error) {
	s := a.s
	p, found, err := s.packOf(id)
	if err != nil || !found {
		return condition{gone: true}, err
	}
	e := &examination{p: p}
	heard := a.read(ctx, e)
	if ctx.Err() != nil {
		return condition{}, ctx.Err()
	}
	data := e.recover()
	good, absent, rotten := e.sort(data, heard)
	c := condition{intact: data != nil, unheard: s.all() &^ heard}
	if (absent == holdings{} && rotten == holdings{} && good[p.owed()] == p.held[p.owed()]&heard) {
		return c, nil
	}

	// A collection may have deleted what this node's catalogue has yet to hear of.
	logErr := s.catchUp(ctx)
	now, found, err := s.packOf(id)
	if err != nil || !found {
		return condition{gone: true}, err
	}
	owed, f := p.owed(), finding{id: id, has: good}
	for form := range f.hasLost {
		f.hasLost[form] = (absent[form] | rotten[form]) & p.held[form] & now.held[form]
		c.vanished |= absent[form] & f.hasLost[form]
	}
	c.rotten = rotten[owed] | rotten[whole]&now.held[whole]
	c.absent = (absent[owed]&^good[whole] | absent[whole]&f.hasLost[whole]) &^ c.rotten
	if data != nil {
		took, _ := s.restore(ctx, p, data, heard&^good[owed]) // fill comes back to the rest
		f.has[owed], f.hasLost[owed] = f.has[owed]|took, f.hasLost[owed]&^took
	}
	if logErr == nil && (f.hasLost != holdings{} || f.has[owed]&^now.held[owed] != 0) {
		limited, cancel := context.WithTimeout(ctx, logTimeout)
		defer cancel()
		logErr = s.commit(limited, &report{e.lives, []finding{f}})
	}
	if logErr != nil && ctx.Err() == nil {
		s.config.Logger.Warn("cannot record what the buckets have of a pack", "pack", id, "cause", logErr)
	}
	return c, ctx.Err()
}

// read gets what each bucket owes, and the stand-ins. It returns the buckets that answered.
func (a *Audit) read(ctx context.Context, e *examination) (heard places) {
	s, p := a.s, e.p
	heard = s.all()
	for place := range a.Unheard() {
		heard &^= only(place)
	}
	errs := s.onEach(heard, func(t *site) (err error) {
		e.lives[t.place], err = t.life(ctx)
		for _, f := range []form{whole, shard} {
			if err != nil || f != p.owed() && !p.held[f].has(t.place) {
				continue
			}
			if err = allow(ctx, s.config.Download, p.objectBytes(f)); err == nil {
				e.objects[f][t.place], err = t.get(ctx, p.id.name(f), bucket.Range{Length: p.objectBytes(f)})
			}
			if missing(err) {
				e.errs[f][t.place], err = err, nil
			}
		}
		return err
	})
	a.mu.Lock()
	defer a.mu.Unlock()
	for place, err := range errs {
		if err != nil {
			a.unheard[place] = err
		}
	}
	return heard.without(errs)
}

func (e *examination) present(f form) (ps places) {
	for place, object := range e.objects[f] {
		if object != nil {
			ps |= only(place)
		}
	}
	return ps
}

// recover returns the pack, or nil. A wrong shard costs only another try.
func (e *examination) recover() []byte {
	p := e.p
	for place := range e.present(whole).each() {
		if p.verify(e.objects[whole][place]) == nil {
			return e.objects[whole][place]
		}
	}
	for set := range e.present(shard) {
		if set++; set&^e.present(shard) != 0 || set.count() != int(p.data) {
			continue
		}
		shards, err := make([][]byte, p.width), error(nil)
		for place := range set.each() {
			shards[place] = e.objects[shard][place]
		}
		for place := 0; place < int(p.data) && err == nil; place++ {
			err = p.erasure().Recover(shards, place)
		}
		if err != nil {
			continue
		}
		if data := slices.Concat(shards[:p.data]...)[:p.bytes]; p.verify(data) == nil {
			return data
		}
	}
	return nil
}

// sort compares the objects with the pack. Without that, shards that are too few to be
// checked pass, and all else that was read has been found wrong.
func (e *examination) sort(data []byte, heard places) (good, absent, rotten holdings) {
	for _, f := range []form{whole, shard} {
		var want [][]byte
		if data != nil && e.present(f) != 0 {
			want = e.p.objects(data, f)
		}
		for place := range heard.each() {
			switch object, err := e.objects[f][place], e.errs[f][place]; {
			case object == nil && err == nil: // it was not asked for
			case errors.Is(err, bucket.ErrNotFound):
				absent[f] |= only(place)
			case err == nil && want != nil && bytes.Equal(object, want[place]),
				err == nil && want == nil && f == shard && e.present(f).count() < int(e.p.data):
				good[f] |= only(place)
			default:
				rotten[f] |= only(place)
			}
		}
	}
	return good, absent, rotten
}

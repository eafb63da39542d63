package packs

import (
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Apply runs a command of the log on the catalogue. One that is refused or malformed
// changes nothing, and is no error: only the store's failure is, or a newer format.
func Apply(tx kv.Store, _ uint64, data []byte) error {
	if len(data) > 0 && data[0] > version {
		return errNewer(data[0])
	}
	t := &txn{catalogue: openCatalogue(tx), w: tx}
	if c, malformed := decodeCommand(data); malformed == nil && t.err == nil {
		c.apply(t)
		t.w.Put([]byte{headKey}, codec.Encode(t.code))
	}
	return t.err
}

// txn is the catalogue while a command changes it.
type txn struct {
	*catalogue
	w kv.Writer
}

// replace puts a pack's new record in the place of its old one. A pack is in the catalogue
// only while it has blobs. Once it has all its shards, its stand-ins never count again.
func (t *txn) replace(old, p pack) {
	if old.liveBlobs > 0 {
		t.count(old, -1)
	}
	if p.owed() == shard && p.lacking() == 0 {
		p.held[whole] = 0
	}
	if p.liveBlobs > 0 {
		t.count(p, +1)
		t.w.Put(keyOfPack(p.id), codec.Encode(p.code))
	} else if old.liveBlobs > 0 {
		t.w.Delete(keyOfPack(p.id))
	}
}

// leave takes a blob from its pack.
func (t *txn) leave(l location) {
	p := l.in
	p.liveBlobs, p.liveBytes = p.liveBlobs-1, p.liveBytes-l.length
	t.replace(l.in, p)
}

// learn takes note of buckets that have begun a new life, and so have nothing. It returns
// the places at which some lives are the present ones.
func (t *txn) learn(seen lives) (present places) {
	var emptied places
	for place, life := range seen {
		if life > t.lives[place] {
			t.lives[place], emptied = life, emptied|only(place)
		}
		if life != 0 && life == t.lives[place] {
			present |= only(place)
		}
	}
	for from := []byte{packKey}; emptied != 0 && from != nil; {
		var page []pack
		page, from = t.pageOfPacks(from)
		for _, old := range page {
			p := old
			p.held = holdings{p.held[whole] &^ emptied, p.held[shard] &^ emptied}
			t.replace(old, p)
		}
	}
	return present
}

func (t *txn) heed(w writer) {
	if w.long {
		t.w.Put(keyOfUpload(w.node), codec.Encode((&upload{w.since, t.collection}).code))
	}
}

func (a *add) apply(t *txn) {
	t.heed(a.writer)
	// The objects of a pack from before this collection may have been deleted as strays.
	if _, known := t.pack(a.pack.id); known || a.pack.id.collection() != t.collection {
		return
	}
	p, present, moves := a.pack, t.learn(a.lives), a.node == 0
	p.held = holdings{p.held[whole] & present, p.held[shard] & present}
	offset, entered := int64(1), map[chunk.Hash]bool{}
	for _, r := range a.records {
		e := entry{pack: p.id, offset: offset, length: r.length}
		if offset += r.length; entered[r.blob] {
			continue
		}
		entered[r.blob] = true
		l, found := t.locate(r.blob)
		if moves && !found {
			continue
		}
		if e.vouched = t.collection; moves {
			e.vouched = l.vouched
		}
		if found && !a.improves(p, l.in) {
			l.vouched = e.vouched
			e = l.entry
		} else {
			if found {
				t.leave(l)
			}
			p.liveBlobs, p.liveBytes = p.liveBlobs+1, p.liveBytes+r.length
		}
		t.w.Put(keyOfBlob(r.blob), codec.Encode(e.code))
	}
	t.replace(pack{}, p)
}

// improves reports whether a blob is to leave its pack for the new one. A writer's has to
// outlive more. A collection's has to outlive as much, or be in every bucket: small packs are
// copied also under a code, and could otherwise never be joined.
func (a *add) improves(p, old pack) bool {
	if a.node != 0 {
		return p.spare() > old.spare()
	}
	return p.spare() >= old.spare() || p.lacking() == 0
}

func (v *vouch) apply(t *txn) {
	t.heed(v.writer)
	for _, blob := range v.blobs {
		if l, found := t.locate(blob); found {
			l.vouched = t.collection
			t.w.Put(keyOfBlob(blob), codec.Encode(l.code))
		}
	}
}

func (r *report) apply(t *txn) {
	present := t.learn(r.lives)
	for _, f := range r.findings {
		old, found := t.pack(f.id)
		if !found {
			continue
		}
		// Only add records stand-ins: one that has stopped counting may be about to be deleted.
		p := old
		p.held[p.owed()] |= f.has[p.owed()] & present & p.everywhere()
		for form := range p.held {
			p.held[form] &^= f.hasLost[form] & present
		}
		t.replace(old, p)
	}
}

func (b *begin) apply(t *txn) {
	if b.collection > t.collection {
		t.collection, t.sweeping = b.collection, true
	}
}

func (d *drop) apply(t *txn) {
	if d.collection != t.collection || !t.sweeping {
		return
	}
	for _, blob := range d.blobs {
		if l, found := t.locate(blob); found && l.vouched < d.collection {
			t.leave(l)
			t.w.Delete(keyOfBlob(blob))
		}
	}
	t.sweeping = !d.last
}

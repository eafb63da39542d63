package packs

import (
	"bytes"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func sum(counts []int64) (sum int64) {
	for _, n := range counts {
		sum += n
	}
	return sum
}

func TestASmallReadIsOneSmallRequest(t *testing.T) {
	inEachLayout(t, layouts, func(t *testing.T, w *world) {
		b, l := noise("a", 100, kib), w.newLaptop()
		l.mustWrite("f", b)
		l.wantRead(b.slice(10, 11))
		gets, _ := l.requests()
		if got := l.links[0].gotBytes.Load(); gets[0] != 1 || sum(gets) != 1 || got > kib+64 {
			t.Fatalf("the gets were %v, and the nearest bucket sent %d bytes", gets, got)
		}
	})
}

func TestNeighboursShareARequest(t *testing.T) {
	inEachLayout(t, layouts, func(t *testing.T, w *world) {
		b, l := noise("a", 100, kib), w.newLaptop()
		l.mustWrite("f", b)
		l.wantRead(b.slice(60, 100).and(b.slice(0, 40)))
		gets, _ := l.requests()
		want(t, "gets", sum(gets), int64(w.layout.data))
	})
}

func TestAReadDoesNotWaitForABucketThatHangs(t *testing.T) {
	inEachLayout(t, layouts[1:], func(t *testing.T, w *world) {
		b, l := noise("a", 100, kib), w.newLaptop()
		l.mustWrite("f", b)
		w.setFaults(0, hung)
		for _, limit := range []time.Duration{2 * minPatience, 4 * roundTrip} {
			start := time.Now()
			if l.wantRead(b.slice(0, 1)); time.Since(start) > limit {
				t.Fatalf("it took %v, want at most %v", time.Since(start), limit)
			}
		}
	})
}

func TestRotIsReadAroundAndMended(t *testing.T) {
	inEachLayout(t, layouts[1:], func(t *testing.T, w *world) {
		b, l := mixed("a"), w.newLaptop()
		l.mustWrite("f", b)
		sound := w.buckets[0].Contents()
		w.rot(0, 100)
		l.wantRead(b)
		settle()
		want(t, "the bucket is as it was", maps.EqualFunc(w.buckets[0].Contents(), sound, bytes.Equal), true)
	})
}

func TestLostIsToldFromOutOfReach(t *testing.T) {
	inEachLayout(t, layouts, func(t *testing.T, w *world) {
		b, l := mixed("a"), w.newLaptop()
		l.mustWrite("f", b)
		l.stop()
		wantError(t, l.fetch(t.Context(), noise("never", 1, kib)), ErrLost)
		for _, m := range w.buckets {
			m.Empty()
		}
		w.setFaults(0, down)
		wantError(t, l.fetch(t.Context(), b.slice(0, 1)), ErrUnreachable)
		w.setFaults(0, up)
		wantError(t, l.fetch(t.Context(), b.slice(0, 1)), ErrLost)
	})
}

func TestAReaderWithAnOldCatalogueCatchesUp(t *testing.T) {
	inEachLayout(t, []layout{copies, coded}, func(t *testing.T, w *world) {
		b, writer, reader := noise("a", 100, kib), w.newLaptop(), w.newLaptop()
		writer.mustWrite("f", b)
		reader.wantRead(b.slice(0, 1))
		wake := reader.sleepAt("get")
		wait := inBackground(func() error { return reader.fetch(t.Context(), b.slice(20, 30)) })
		writer.mustWrite("f", b.slice(20, 30))
		writer.mustCollect()
		wake()
		must(t, wait())
	})
}

func TestABucketThatWasAwayOrIsNewIsFilledInByAnyLaptop(t *testing.T) {
	inEachLayout(t, []layout{copies, coded, {3, 5}}, func(t *testing.T, w *world) {
		b, writer := mixed("a"), w.newLaptop()
		w.setFaults(1, down)
		writer.mustWrite("f", b)
		writer.stop()

		other := w.newLaptop()
		w.setFaults(1, down)
		must(t, other.catchUp(t.Context()))
		settle()
		gets, puts := other.requests()
		want(t, "requests for packs while it is away", sum(gets)+sum(puts), 0)
		w.setFaults(1, up)
		for place := range w.layout.width {
			settle()
			other.wantFilled()
			if stored := w.storedBytes(); stored > int64(340*kib*w.layout.width/w.layout.data) {
				t.Fatalf("the buckets hold %d bytes", stored)
			}
			w.wantOutlives(w.layout.width-w.layout.data, b)
			w.replace(place)
		}
	})
}

func TestAnAuditReadsEveryObjectAndMends(t *testing.T) {
	inEachLayout(t, layouts[1:], func(t *testing.T, w *world) {
		b, l := mixed("a"), w.newLaptop()
		l.mustWrite("f", b)
		l.stop()
		last := w.layout.width - 1
		check := func(expected Condition) *Audit {
			t.Helper()
			audit := l.NewAudit()
			found, err := audit.Check(t.Context(), b.names)
			must(t, err)
			want(t, "conditions", found, slices.Repeat([]Condition{expected}, len(b.names)))
			return audit
		}
		check(Condition{Intact: true})
		gets, _ := l.requests()
		want(t, "gets", gets, slices.Repeat([]int64{l.status().Packs}, w.layout.width))

		w.rot(0, 5000)
		check(Condition{Intact: true, Rotten: []int{0}})
		w.rot(last, 5000)
		check(Condition{Intact: true, Rotten: []int{last}})
		w.buckets[1].Empty()
		check(Condition{Intact: true, Absent: []int{1}})
		check(Condition{Intact: true})

		w.setFaults(1, down)
		want(t, "unheard", len(check(Condition{Intact: true}).Unheard()), 1)
		for _, m := range w.buckets {
			m.Empty()
		}
		others := slices.Collect((l.all() &^ only(1)).each())
		check(Condition{Unsure: true, Absent: others})
		w.setFaults(1, up)
		check(Condition{Absent: slices.Collect(l.all().each())})
		want(t, "lost packs", l.status().LostPacks, l.status().Packs)
	})
}

func TestAnAuditIsNotMisledByACollection(t *testing.T) {
	simulate(t, coded, func(t *testing.T, w *world) {
		b, writer, auditor := noise("a", 100, kib), w.newLaptop(), w.newLaptop()
		w.setFaults(2, down)
		writer.mustWrite("f", b)
		writer.mustWrite("g", mixed("b"))
		must(t, auditor.catchUp(t.Context()))
		auditor.stop()
		w.setFaults(2, up)
		settle()
		writer.mustWrite("f", b.slice(0, 10))
		writer.mustCollect()
		names := b.slice(0, 10).and(mixed("b")).names
		found, err := auditor.NewAudit().Check(t.Context(), names)
		must(t, err)
		want(t, "conditions", found, slices.Repeat([]Condition{{Intact: true}}, len(names)))
	})
}

func TestANewBucketLacksEverythingBeforeTheLogSaysSo(t *testing.T) {
	simulate(t, coded, func(t *testing.T, w *world) {
		writer := w.newLaptop()
		writer.mustWrite("f", mixed("a"))
		writer.stop()
		w.replace(1)
		l := w.newLaptop()
		defer l.sleepAt("commit")()
		synctest.Wait()
		if s := l.status(); s.Lacking[1].Packs != s.Packs || s.Lacking[0] != (Amount{}) {
			t.Fatalf("the status is %+v", s)
		}
	})
}

func TestOneObjectThatIsGoneHasItsBucketSearchedForMore(t *testing.T) {
	inEachLayout(t, []layout{copies, coded}, func(_ *testing.T, w *world) {
		b, l := mixed("a"), w.newLaptop()
		l.mustWrite("f", b)
		w.buckets[0].Empty() // as by a rule that expires objects, and spares the marker
		l.wantRead(b.slice(0, 1))
		settle()
		l.stop()
		w.wantOutlives(w.layout.width-w.layout.data, b)
	})
}

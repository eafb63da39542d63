package packs

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"
)

// These tests leave a fault in place for hours, and count what is spent on it.

var errFull = errors.New("the bucket is full")

func TestSmallPacksAreJoinedOnceAlsoUnderACode(t *testing.T) {
	inEachLayout(t, []layout{coded, {3, 5}}, func(t *testing.T, w *world) {
		b, l := noise("a", manySmallPacks, 2*minCodedBytes/manySmallPacks*3/4), w.newLaptop()
		for i := range b.names {
			l.mustWrite(fmt.Sprint(i), b.slice(i, i+1))
		}
		l.mustCollect()
		want(t, "packs", l.status().Packs, 1)
		l.requests()
		l.mustCollect()
		gets, puts := l.requests()
		want(t, "requests for packs in the next collection", sum(gets)+sum(puts), 0)
		w.wantOutlives(w.layout.width-w.layout.data, b)
	})
}

func TestABucketThatRefusesWritesIsSeldomFilledIn(t *testing.T) {
	simulate(t, copies, func(t *testing.T, w *world) {
		b, l := noise("a", 1, kib), w.newLaptop()
		l.links[2].full.Store(true)
		l.mustWrite("f", b)
		time.Sleep(2 * time.Hour)
		l.requests()
		time.Sleep(4 * time.Hour)
		if gets, _ := l.requests(); sum(gets) > 4 {
			t.Fatalf("the pack was downloaded %d times in four hours", sum(gets))
		}
		l.links[2].full.Store(false)
		time.Sleep(maxFillPause)
		settle()
		l.wantFilled()
	})
}

func TestNothingIsDownloadedOfAPackThatTheBucketsInReachDoNotYield(t *testing.T) {
	simulate(t, coded, func(t *testing.T, w *world) {
		b, l := noise("a", 2, 50*kib), w.newLaptop()
		l.mustWrite("f", b)
		w.setFaults(1, down)
		w.replace(2)
		time.Sleep(time.Hour)
		gets, _ := l.requests()
		want(t, "gets", sum(gets), 0)
		w.setFaults(1, up)
		settle()
		l.wantFilled()
	})
}

func TestAWriteThatTooFewBucketsTakeLeavesNothingInTheOthers(t *testing.T) {
	inEachLayout(t, []layout{copies, coded}, func(t *testing.T, w *world) {
		b, l := noise("a", 2, 50*kib), w.newLaptop()
		w.setFaults(1, down)
		w.setFaults(2, down)
		wake := l.sleepAt("commit") // the log needs a majority too
		wait := inBackground(func() error { return l.write(t.Context(), "f", b) })
		time.Sleep(time.Hour)
		if _, puts := l.requests(); puts[0] > 2 || w.storedBytes() > 0 {
			t.Errorf("the bucket that is left was sent %d objects, and keeps %d bytes", puts[0], w.storedBytes())
		}
		w.setFaults(1, up)
		wake()
		start := time.Now()
		if must(t, wait()); time.Since(start) > time.Second {
			t.Fatalf("the write took %v more", time.Since(start))
		}
	})
}

// stoppedLog is that of a node which can commit no more.
type stoppedLog struct{ Log }

var errStopped = errors.New("the log has stopped")

func (stoppedLog) Commit(context.Context, []byte) error { return errStopped }
func (stoppedLog) Attach([]byte) error                  { return errStopped }

func TestANodeThatCannotCommitStopsUploading(t *testing.T) {
	simulate(t, copies, func(t *testing.T, w *world) {
		l := w.newLaptop(func(c *Config) { c.Log = stoppedLog{c.Log} })
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		wantError(t, l.write(ctx, "f", noise("a", 1, kib)), errStopped)
		_, puts := l.requests()
		want(t, "puts", puts, []int64{1, 1, 1})
	})
}

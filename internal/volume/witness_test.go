package volume

import (
	"testing"
	"time"
)

func TestAWitnessIsSmallAndNeverTakesAnythingForOlder(t *testing.T) {
	const gap, count = 300 * time.Millisecond, 200_000
	var now time.Duration
	w := witness{uptime: func() time.Duration { return now }}
	for index := uint64(1); index <= count; index++ {
		now += gap
		w.saw(0, index)
	}
	for index := uint64(1); index <= count; index += 97 {
		age := time.Duration(count-index) * gap
		slack := age/glimpseShare + 2*glimpseGap
		if since := w.Since(index); since > age || since < age-slack {
			t.Fatalf("index %d is %v old, and not %v", index, age, since)
		}
		if aged := w.Aged(age); aged > index || time.Duration(index-aged)*gap > slack {
			t.Fatalf("index %d is %v old, and not %d", index, age, aged)
		}
	}
	if len(w.glimpses) > 600 {
		t.Errorf("it keeps %d glimpses", len(w.glimpses))
	}
	if w.saw(1, 5); w.Aged(time.Second) != 0 {
		t.Error("it goes by the indexes of a generation that was lost")
	}
}

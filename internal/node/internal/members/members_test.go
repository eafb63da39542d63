package members

import (
	"errors"
	"reflect"
	"testing"

	"github.com/fluidfs/fluidfs/internal/kv"
)

func TestCommandsThatComeAgainOrLateChangeNothing(t *testing.T) {
	state := kv.NewOverlay(nil)
	commands := [][]byte{
		Join(Key{1}, "ash", "home"), Join(Key{2}, "birch", "home"), Join(Key{1}, "cedar", "home"),
		Remove(1), Remove(0), Remove(9), Join(Key{3}, "ash", "away"), Join(Key{4}, "birch", "away"),
		Retain("all:1h", 0), Retain("all:2h", 0), Retain("all:3h", 1),
		nil, {version}, {version, 99}, append(Remove(2), 0),
	}
	want := Roll{
		All:       []Member{{1, Key{1}, "ash", "home", true}, {2, Key{2}, "birch", "home", false}, {3, Key{3}, "ash", "away", false}},
		Retention: "all:3h", Revision: 2,
	}
	for range 2 {
		for _, cmd := range commands {
			if err := Apply(state, 0, cmd); err != nil {
				t.Fatal(err)
			}
		}
		if got, err := Read(state); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v; want %+v", got, err, want)
		}
	}
	if err := Apply(state, 0, []byte{version + 1}); !errors.Is(err, errNewer) {
		t.Errorf("a newer command gave %v", err)
	}
}

package meta

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unsafe"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/fuzztest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Any member can have any command committed. One that made Apply fail, panic or run away,
// or left a state that cannot be read, would stop every node at every start.
func FuzzArbitraryCommands(f *testing.F) {
	for seed := range uint64(8) {
		f.Add(seed)
	}
	c := eventfulContainer(f)
	f.Fuzz(func(t *testing.T, seed uint64) {
		a := newArbitrary(c, seed)
		for index := c.index + 1; index <= c.index+100; index++ {
			if a.IntN(100) == 0 {
				must(Failover(a.store, index, index, index))
				continue
			}
			data := a.command(index).Encode()
			cmd, err := DecodeCommand(data)
			if err != nil {
				continue
			}
			if err := a.lay(cmd); err != nil {
				t.Fatalf("laying %s: %v", describe(cmd), err)
			}
			var writes *kv.Overlay
			fuzztest.Bound(t, len(data), 0, func() {
				writes = kv.NewOverlay(a.store)
				_, err = Apply(writes, index, cmd)
			})
			writes.CopyTo(a.store)
			if err == nil && index%10 == 0 {
				err = a.read()
			}
			if err != nil {
				t.Fatalf("%s: %v", describe(cmd), err)
			}
		}
	})
}

func TestACommandOfAnImpossibleNodeIsMalformed(t *testing.T) {
	long := strings.Repeat("n", MaxNameBytes+1)
	for _, data := range [][]byte{
		Command{Origin: ident.Last + 1, Beat: Beat{Nonce: 1}}.Encode(), // a census would give it a foothold that cannot be read
		Genesis(ident.Last+1, 0, 0, epoch),
		Command{Origin: 1, Beat: Beat{Nonce: 1, Name: long}}.Encode(),
		Command{Origin: 1, Ops: []Op{{Seq: 1, Name: long, Change: &Resign{}}}}.Encode(),
	} {
		if cmd, err := DecodeCommand(data); !errors.Is(err, codec.ErrMalformed) {
			t.Errorf("%s: %v", describe(cmd), err)
		}
	}
}

// eventfulContainer has some of everything in its state and its log.
func eventfulContainer(t failer) *container {
	w := newWorld(t)
	c := w.all[2]
	w.run(2, "mkdir d; mkdir d/d; put d/f 1; put g 2; tag g user.x; ln d/f h; put f 1; put m 1; mkdir e; chmod g 7")
	w.run(3, "put f 3; put g 4")
	a, b := c.leave(2).run("edit f 2; put k 1; mv d/d e/d"), c.leave(3).run("edit f 3; put k 2; rm g")
	a.send(len(a.ops))
	b.send(len(b.ops))
	c.expireAll()
	c.ops(1, &TakeSnapshot{Name: "d"})
	w.move("two/m", "two/three/m")
	w.move("two/three/f", "two/e/f")
	w.prepare("two/three/g", "two/e/g")
	c.take(2, must(w.Resolve("two/e")).Ino, WriteRight)
	return c
}

// arbitrary makes commands of values that the container has seen, so that many of them
// get past the first refusal, and of values at the ends of their ranges.
type arbitrary struct {
	*rand.Rand
	Tree
	store *kv.Overlay
	seen  map[reflect.Type][]reflect.Value
	wild  int // one value in so many is extreme
}

func newArbitrary(c *container, seed uint64) *arbitrary {
	a := &arbitrary{Rand: rand.New(rand.NewPCG(seed, 0)), store: kv.NewOverlay(c.store), seen: map[reflect.Type][]reflect.Value{}}
	a.Tree, a.wild = Tree{a.store}, 4<<a.IntN(5)
	for _, data := range c.log {
		a.see(new(must(DecodeCommand(data))))
	}
	for _, tr := range must(c.Transfers()) {
		a.see(&tr)
	}
	return a
}

func (a *arbitrary) command(index uint64) (cmd Command) {
	a.see(&index)
	cmd.Origin = ident.Node(1 + a.IntN(3))
	switch a.IntN(8) {
	case 0:
		a.fill(&cmd)
		cmd.Notice = nil
	case 1:
		a.fill(&cmd.Beat)
		a.fill(&cmd.Expiries)
		return cmd
	case 2, 3:
		cmd.Notice = newNotice[oneOf(a, slices.Sorted(maps.Keys(newNotice))...)]()
		if chore, ok := cmd.Notice.(*Chore); ok {
			chore.Generation, chore.Task = must(a.Info()).Generation, newTask[oneOf(a, slices.Sorted(maps.Keys(newTask))...)]()
			a.fill(chore.Task)
		} else {
			a.fill(cmd.Notice)
		}
		return cmd
	}
	origin, term := must(a.Origin(cmd.Origin)), must(a.Sessions())[cmd.Origin].Term
	cmd.Collection, cmd.Ops = must(a.Collection()), nil
	for i := range uint64(1 + a.IntN(3)) {
		op := Op{Time: epoch, Term: term, Ahead: a.IntN(2) == 0}
		if op.Eventual = op.Ahead && a.IntN(3) > 0; a.IntN(4) == 0 {
			a.fill(&op)
		}
		op.Change = newChange[oneOf(a, slices.Sorted(maps.Keys(newChange))...)]()
		a.fill(op.Change)
		if a.IntN(a.wild) > 0 {
			op.Seq = origin.Seq + 1 + i
			first, _ := InoRangeIn(2, cmd.Origin)
			renumber(op.Change, max(first, origin.LastIno)+1+Ino(i))
		}
		cmd.Ops = append(cmd.Ops, op)
		a.see(&OpID{cmd.Origin, op.Seq})
	}
	return cmd
}

// renumber gives a change that makes an inode a number that it may use.
func renumber(change Change, ino Ino) {
	switch op := change.(type) {
	case *Create:
		op.Ino = ino
	case *Request:
		op.LastIno = ino - 1 + Ino(op.Makes)
	}
}

// lay does what a node does with a peer's ops before they commit.
func (a *arbitrary) lay(cmd Command) error {
	for _, op := range cmd.Ops {
		if op.Eventual {
			if _, err := Lay(a.store, cmd.Origin, op); err != nil && !errors.Is(err, ErrNotDue) {
				return err
			}
		}
	}
	return nil
}

// read does what a node does with each new state, and cannot go on without.
func (a *arbitrary) read() error {
	_, sessionsErr := a.Sessions()
	_, infoErr := a.Info()
	_, stampErr := a.Stamp()
	transfers, transfersErr := a.Transfers()
	a.see(&transfers)
	return errors.Join(sessionsErr, infoErr, stampErr, transfersErr, a.CheckFormat(),
		a.Contents(func(Content) error { return nil }),
		a.each(inodes.key(), nil, func(key, _ []byte) error {
			n, err := a.record(Ino(keyNumber(key, 0)))
			if a.IntN(16) == 0 {
				a.see(&n)
			}
			return err
		}))
}

func oneOf[T any](a *arbitrary, values ...T) T { return values[a.IntN(len(values))] }

// field returns one that can be set, exported or not.
func field(v reflect.Value, i int) reflect.Value {
	return reflect.NewAt(v.Field(i).Type(), unsafe.Pointer(v.Field(i).UnsafeAddr())).Elem()
}

func (a *arbitrary) see(pointer any) { a.note(reflect.ValueOf(pointer).Elem()) }

func (a *arbitrary) note(v reflect.Value) {
	if v.IsZero() {
		return
	}
	a.seen[v.Type()] = append(a.seen[v.Type()], v)
	switch v.Kind() {
	case reflect.Interface:
		a.note(v.Elem().Elem())
	case reflect.Slice:
		for i := range v.Len() {
			a.note(v.Index(i))
		}
	case reflect.Struct:
		for i := range v.NumField() {
			a.note(field(v, i))
		}
	}
}

func (a *arbitrary) fill(pointer any) { a.vary(reflect.ValueOf(pointer).Elem()) }

// vary gives v another value, and changes none that it shares memory with.
func (a *arbitrary) vary(v reflect.Value) {
	seen, wild := a.seen[v.Type()], a.IntN(a.wild) == 0
	reused := len(seen) > 0 && !wild && a.IntN(4) > 0
	if reused {
		v.Set(oneOf(a, seen...))
	}
	switch p := v.Addr().Interface().(type) {
	case *time.Time:
		if *p = epoch.Add(time.Duration(a.IntN(100)) * time.Hour); wild {
			*p = time.Unix(int64(a.extreme()), 0)
		}
	case *chunk.Recipe:
		if wild {
			*p = hole(oneOf(a, 0, 1, int64(math.MaxInt64)))
		}
	default:
		if v.Kind() == reflect.Struct {
			for i := range v.NumField() {
				if reused && a.IntN(v.NumField()) == 0 || !reused && a.IntN(4) > 0 {
					a.vary(field(v, i))
				}
			}
		} else if !reused {
			a.invent(v, wild)
		}
	}
}

func (a *arbitrary) invent(v reflect.Value, wild bool) {
	n := a.Uint64N(5)
	if wild {
		n = a.extreme()
	}
	switch v.Kind() {
	case reflect.Bool:
		v.SetBool(n%2 == 1)
	case reflect.Uint8, reflect.Uint32, reflect.Uint64:
		v.SetUint(n)
	case reflect.Int, reflect.Int64:
		v.SetInt(int64(n))
	case reflect.String:
		if v.SetString(oneOf(a, "", "d", "e", "f", "g", "d/f", "/e/f")); wild {
			v.SetString(oneOf(a, ".", "..", "/", "\x00", "\xff", strings.Repeat("n", MaxNameBytes), strings.Repeat("n", MaxNameBytes+1)))
		}
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		a.vary(v.Elem())
	case reflect.Array:
		a.vary(v.Index(0))
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), int(n%4), 4))
		for i := range v.Len() {
			a.vary(v.Index(i))
		}
	case reflect.Map:
		v.Set(reflect.MakeMap(v.Type()))
		for range n % 4 {
			key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
			a.vary(key)
			a.vary(value)
			v.SetMapIndex(key, value)
		}
	}
}

func (a *arbitrary) extreme() uint64 {
	return oneOf(a, 0, uint64(ident.Last), TypeDir, TypeRegular, TypeSymlink, 1<<32, 1<<63, 1<<a.IntN(64)) + uint64(a.IntN(3)-1)
}

func describe(cmd Command) string {
	text := fmt.Sprintf("%+v %T%+[2]v", cmd, cmd.Notice)
	for _, op := range cmd.Ops {
		text += fmt.Sprintf("\n%T%+[1]v", op.Change)
	}
	return text
}

package erasure

import (
	"fmt"
	"slices"
	"sync"

	"github.com/klauspost/reedsolomon"

	"github.com/fluidfs/fluidfs/chunk"
)

var encoders struct {
	sync.Mutex
	byCode map[Code]reedsolomon.Encoder
}

// encoder is for a valid code. The library's default matrix is part of the stored format.
func (c Code) encoder() reedsolomon.Encoder {
	encoders.Lock()
	defer encoders.Unlock()
	if encoders.byCode == nil {
		encoders.byCode = map[Code]reedsolomon.Encoder{}
	}
	if encoders.byCode[c] == nil {
		// Callers work on many blobs side by side, so one goroutine for each will do.
		e, err := reedsolomon.New(int(c.Data), int(c.Parity), reedsolomon.WithMaxGoroutines(1))
		if err != nil {
			panic(fmt.Sprintf("erasure code %s: %v", c, err))
		}
		encoders.byCode[c] = e
	}
	return encoders.byCode[c]
}

// Encode returns this form of a blob, which is data itself if the form is whole.
func (f Form) Encode(blob chunk.Hash, data []byte) ([]byte, error) {
	switch {
	case f.IsWhole():
		return data, nil
	case !f.isFragment():
		return nil, fmt.Errorf("there is no %s", f)
	}
	size := f.shardBytes(len(data))
	fragment := make([]byte, headerBytes+size)
	shard := fragment[headerBytes:]
	if f.Index < f.Data {
		copy(shard, dataShard(data, int(f.Index), size))
	} else if err := f.encodeParity(shard, data); err != nil {
		return nil, err
	}
	f.seal(fragment, blob, len(data))
	return fragment, nil
}

func (f Form) encodeParity(shard, data []byte) error {
	shards := make([][]byte, f.Width())
	for i := range shards {
		switch {
		case i < int(f.Data):
			shards[i] = dataShard(data, i, len(shard))
		case i == int(f.Index):
			shards[i] = shard
		default:
			shards[i] = make([]byte, len(shard))
		}
	}
	return f.encoder().Encode(shards)
}

// dataShard returns a stretch of data, with zeros past its end.
func dataShard(data []byte, index, size int) []byte {
	rest := data[min(index*size, len(data)):]
	if len(rest) >= size {
		return rest[:size]
	}
	padded := make([]byte, size)
	copy(padded, rest)
	return padded
}

// Decoder collects fragments of one blob, of whichever codes, until they yield it.
type Decoder struct {
	Blob      chunk.Hash
	fragments []Fragment
}

// Add takes a fragment, and returns the blob as soon as some of those that it has
// give bytes with the right hash. So a wrong fragment costs one more, and no harm.
func (d *Decoder) Add(f Fragment) (data []byte, done bool) {
	if f.Blob != d.Blob || len(d.fragments) >= 2*MaxWidth || slices.ContainsFunc(d.fragments, f.equal) {
		return nil, false
	}
	others := slices.DeleteFunc(slices.Clone(d.fragments), func(o Fragment) bool { return o.Code != f.Code || o.blobBytes != f.blobBytes })
	d.fragments = append(d.fragments, f)
	data = complete([]Fragment{f}, others)
	return data, data != nil
}

// Lacks returns how many more fragments of a code are worth waiting for.
func (d *Decoder) Lacks(c Code) int {
	indexes := map[uint8]bool{}
	for _, f := range d.fragments {
		if f.Code == c {
			indexes[f.Index] = true
		}
	}
	return max(int(c.Data)-len(indexes), 1)
}

func (f Fragment) equal(o Fragment) bool {
	return f.Form == o.Form && f.blobBytes == o.blobBytes && string(f.shard) == string(o.shard)
}

// complete tries each way of making enough of some chosen fragments with others.
func complete(chosen, others []Fragment) []byte {
	lacks := int(chosen[0].Data) - len(chosen)
	if lacks == 0 {
		return decode(chosen)
	}
	for i := 0; i+lacks <= len(others); i++ {
		if slices.ContainsFunc(chosen, func(f Fragment) bool { return f.Index == others[i].Index }) {
			continue
		}
		if data := complete(append(chosen, others[i]), others[i+1:]); data != nil {
			return data
		}
	}
	return nil
}

// decode returns nil unless the fragments give their blob.
func decode(fragments []Fragment) []byte {
	first := fragments[0]
	size := len(first.shard)
	data, shards := make([]byte, int(first.Data)*size), make([][]byte, first.Width())
	for i := range int(first.Data) {
		shards[i] = data[i*size : i*size : (i+1)*size] // missing, and to be rebuilt in place
	}
	for _, f := range fragments {
		if f.Index < f.Data {
			shards[f.Index] = append(shards[f.Index], f.shard...)
		} else {
			shards[f.Index] = f.shard
		}
	}
	if first.encoder().ReconstructData(shards) != nil || chunk.Sum(data[:first.blobBytes]) != first.Blob {
		return nil
	}
	return data[:first.blobBytes]
}

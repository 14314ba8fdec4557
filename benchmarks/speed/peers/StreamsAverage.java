// StreamsAverage.java BOOTSTRAP INPUT OUTPUT: an exponential moving average per key, exactly-once, with state.

import com.fasterxml.jackson.annotation.JsonIgnoreProperties;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import com.fasterxml.jackson.databind.ObjectWriter;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.processor.api.FixedKeyProcessor;
import org.apache.kafka.streams.processor.api.FixedKeyProcessorContext;
import org.apache.kafka.streams.processor.api.FixedKeyRecord;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

public class StreamsAverage {
    @JsonIgnoreProperties(ignoreUnknown = true)
    public static class Reading {
        public String asset;
        public double time, voltage;
    }

    public record Mean(String asset, double time, double mean) {}

    static final ObjectReader READER = new ObjectMapper().readerFor(Reading.class);
    static final ObjectWriter WRITER = new ObjectMapper().writerFor(Mean.class);

    static class Average implements FixedKeyProcessor<byte[], byte[], byte[]> {
        FixedKeyProcessorContext<byte[], byte[]> context;
        KeyValueStore<byte[], Double> means;

        public void init(FixedKeyProcessorContext<byte[], byte[]> context) {
            this.context = context;
            means = context.getStateStore("means");
        }

        public void process(FixedKeyRecord<byte[], byte[]> record) {
            try {
                Reading reading = READER.readValue(record.value());
                Double before = means.get(record.key());
                double mean = before == null ? reading.voltage : before + 0.05 * (reading.voltage - before);
                means.put(record.key(), mean);
                context.forward(record.withValue(WRITER.writeValueAsBytes(new Mean(reading.asset, reading.time, mean))));
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
        }
    }

    public static void main(String[] arguments) {
        var bytes = Serdes.ByteArray();
        var builder = new StreamsBuilder();
        // In memory, not RocksDB. The cache writes each key to the changelog once a commit, not once a message.
        builder.addStateStore(
            Stores.keyValueStoreBuilder(Stores.inMemoryKeyValueStore("means"), bytes, Serdes.Double())
                .withCachingEnabled());
        builder.stream(arguments[1], Consumed.with(bytes, bytes))
            .processValues(Average::new, "means")
            .to(arguments[2], Produced.with(bytes, bytes));
        var settings = new Properties();
        settings.put("bootstrap.servers", arguments[0]);
        settings.put("application.id", arguments[2]);
        settings.put("state.dir", "state");
        settings.put("processing.guarantee", "exactly_once_v2");
        settings.put("commit.interval.ms", 1000);
        settings.put("enable.metrics.push", false);
        settings.put("consumer.max.poll.records", 10_000);
        settings.put("buffered.records.per.partition", 20_000);
        settings.put("producer.batch.size", 262_144);
        settings.put("producer.linger.ms", 100);
        settings.put("producer.transaction.timeout.ms", 60_000);
        new KafkaStreams(builder.build(), settings).start();
    }
}

package forklab

import java.nio.file.{Files, Paths}
import java.util.concurrent.ConcurrentHashMap

import scala.concurrent.Await
import scala.concurrent.duration._
import scala.jdk.CollectionConverters._
import scala.util.Try

import org.apache.spark.{SparkContext, SparkEnv}
import org.apache.spark.api.plugin.{DriverPlugin, ExecutorPlugin, PluginContext, SparkPlugin}
import org.apache.spark.scheduler.{SparkListener, SparkListenerExecutorRemoved}

final case class Hello(executor: String, host: String)
case object Ping

/** A line from each executor to the driver over Spark's own authenticated connection. */
final class Link extends SparkPlugin {
  override def driverPlugin(): DriverPlugin = new DriverPlugin {
    override def receive(message: Any): AnyRef = message match {
      case Ping => Long.box(System.nanoTime)
      case Hello(executor, host) => Link.hosts.put(executor, host); null
      case replica: Replica => Link.onReplica(replica); null
    }
  }

  override def executorPlugin(): ExecutorPlugin = new ExecutorPlugin {
    override def init(context: PluginContext, conf: java.util.Map[String, String]): Unit = {
      Link.executor = context
      context.send(Hello(context.executorID, SparkEnv.get.blockManager.blockManagerId.host))
    }
  }
}

object Link {
  @volatile var executor: PluginContext = _
  @volatile var onReplica: Replica => Unit = _ => ()
  val hosts = new ConcurrentHashMap[String, String]
}

/** An executor's clock minus the driver's lies from `low` to `high`, at the driver's time `at`. */
final case class Offset(low: Long, high: Long, at: Long) {
  // Monotonic clocks count from boot, so two that agree this well are one and the same.
  def shared: Boolean = low <= 0 && 0 <= high
  def best: Long = if (shared) 0 else low + (high - low) / 2
  def uncertainty: Long = if (shared) 0 else (high - low) / 2
}

/** Also the ticks that the cores of the executor's host have spent, busy and in all; zero where unknown. */
final case class Probe(offset: Offset, busy: Long, total: Long)

final class TakeProbe extends (Iterator[Int] => Probe) with Serializable {
  def apply(pings: Iterator[Int]): Probe = {
    val offsets = Seq.fill(pings.next()) {
      val sent = System.nanoTime
      val driver = Link.executor.ask(Ping).asInstanceOf[Long]
      Offset(sent - driver, System.nanoTime - driver, driver)
    }
    val ticks = Try(Files.readAllLines(Paths.get("/proc/stat")).get(0).split(" +").slice(1, 9).map(_.toLong))
      .getOrElse(new Array[Long](8))
    Probe(offsets.minBy(offset => offset.high - offset.low), ticks.sum - ticks(3) - ticks(4), ticks.sum)
  }
}

/** The executors, numbered from 0. */
final class Workers(spark: SparkContext) {
  private var ids = Vector.empty[String]
  @volatile var lost: Option[String] = None

  spark.addSparkListener(new SparkListener {
    override def onExecutorRemoved(event: SparkListenerExecutorRemoved): Unit = {
      Link.hosts.remove(event.executorId)
      val number = ids.indexOf(event.executorId)
      val who = if (number >= 0) s"worker $number" else "an executor"
      if (lost.isEmpty) lost = Some(s"$who was lost (${event.reason.take(200)})")
    }
  })

  /** The harness bounds this wait. */
  def await(count: Int): Unit = {
    var told = -1
    while (ids.size != count) {
      lost.foreach(reason => throw new Broken(reason))
      if (spark.isStopped) throw new Broken("the master ended the application")
      val present = Link.hosts.keySet.asScala.toVector.sortBy(id => (id.length, id))
      if (present.size != told) Out.event("executors", "count" -> present.size)
      told = present.size
      if (told == count) ids = present else Thread.sleep(50)
    }
  }

  def count: Int = ids.size
  def number(executor: String): Int = ids.indexOf(executor)
  def host(worker: Int): String = Link.hosts.get(ids(worker))
  def place(worker: Int): Option[String] = Option.when(worker >= 0)(s"executor_${host(worker)}_${ids(worker)}")

  /** One at a time, for the shortest round trips. Each runs after all that its executor had to do. */
  def probes(pings: Int): Vector[Probe] = Vector.tabulate(count) { worker =>
    var probe: Probe = null
    val slots = new Slots(spark, Seq(pings), Seq(place(worker)))
    val job = spark.submitJob[Int, Probe, Unit](slots, new TakeProbe, Seq(0), (_, read) => probe = read, ())
    val deadline = 60.seconds.fromNow
    while (!job.isCompleted) {
      if (lost.nonEmpty || deadline.isOverdue()) throw new Broken(lost.getOrElse(s"worker $worker does not answer"))
      Thread.sleep(2)
    }
    Await.result(job, Duration.Zero)
    probe
  }
}

/** Why a plan cannot be played to its end, in words for the user. */
final class Broken(message: String) extends Exception(message)
